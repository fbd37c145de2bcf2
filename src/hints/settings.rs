//! `Set` hints, and the settings that `Parallel` hints imply. They last for as long as the statement is planned.

use super::Hinted;
use crate::pg::server_settings;
use crate::pg::temporary_settings::TemporarySettings;
use cardinal_core::hints::Kind;

fn set(settings: &TemporarySettings, name: &str, value: &str) -> Result<(), String> {
    if ["role", "session_authorization"].contains(&name.to_lowercase().as_str()) {
        return Err("the role cannot change while a statement is planned".into());
    }
    settings.set(name, value)
}

impl Hinted {
    /// The settings are put back when the result is dropped.
    pub fn apply_settings(&self) -> Option<TemporarySettings> {
        if self.is_empty() {
            return None;
        }
        let settings = TemporarySettings::open();
        for (hint, kind) in self.each() {
            match kind {
                Kind::Set { name, value } => {
                    let result = set(&settings, name, value);
                    self.judge(hint, result.is_ok(), &result.err().unwrap_or_default());
                }
                Kind::Parallel { workers, .. }
                    if *workers as i32 > server_settings::max_parallel_workers_per_gather() =>
                {
                    if let Err(reason) = set(&settings, "max_parallel_workers_per_gather", &workers.to_string()) {
                        self.judge(hint, false, &reason);
                    }
                }
                _ => {}
            }
        }
        Some(settings)
    }
}
