//! What a cost model is told about the server.

/// The part of its time that a leader spends serving each worker, as the server reckons.
const LEADER_TIME_PER_WORKER: f64 = 0.3;

/// The server's settings that costs depend on, and the user's weights.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub io_weight: f64,
    pub cpu_weight: f64,
    pub seq_page: f64,
    pub random_page: f64,
    pub cpu_tuple: f64,
    pub cpu_index_tuple: f64,
    pub cpu_operator: f64,
    pub parallel_setup: f64,
    pub parallel_tuple: f64,
    pub leader_participates: bool,
    pub cores: f64,
    /// Bytes that a sort may use, and that a hash table may.
    pub work_mem: f64,
    pub hash_mem: f64,
    /// Pages that the server's own buffers hold, and that all caches together do.
    pub buffer_pages: f64,
    pub cache_pages: f64,
    /// Pages of all the query's tables, which compete for those caches.
    pub query_pages: f64,
}

impl Default for Settings {
    /// PostgreSQL's defaults.
    fn default() -> Settings {
        Settings {
            io_weight: 1.0,
            cpu_weight: 1.0,
            seq_page: 1.0,
            random_page: 4.0,
            cpu_tuple: 0.01,
            cpu_index_tuple: 0.005,
            cpu_operator: 0.0025,
            parallel_setup: 1000.0,
            parallel_tuple: 0.1,
            leader_participates: true,
            cores: f64::INFINITY,
            work_mem: 4194304.0,
            hash_mem: 8388608.0,
            buffer_pages: 16384.0,
            cache_pages: 524288.0,
            query_pages: 0.0,
        }
    }
}

impl Settings {
    /// Into how many parts a parallel plan's rows are split. The leader helps less the more workers it has to serve.
    pub fn participants(&self, workers: u16) -> f64 {
        let workers = f64::from(workers);
        let leader = if self.leader_participates { (1.0 - LEADER_TIME_PER_WORKER * workers).max(0.0) } else { 0.0 };
        (workers + leader).max(1.0)
    }
}
