
CREATE FUNCTION cardinal.activity_counts()
RETURNS TABLE (outcome text, statements bigint, planning_ms float8, reason text)
LANGUAGE c ROWS 12 AS 'MODULE_PATHNAME', 'activity_counts_wrapper';
CREATE VIEW cardinal.activity AS SELECT * FROM cardinal.activity_counts();
COMMENT ON VIEW cardinal.activity IS 'the statements that this server has planned or left to PostgreSQL, and why';

CREATE FUNCTION cardinal.reset_activity() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'reset_activity_wrapper';
COMMENT ON FUNCTION cardinal.reset_activity IS 'sets the counters of cardinal.activity to zero';
REVOKE ALL ON FUNCTION cardinal.reset_activity FROM PUBLIC;

-- These three see only the entries of roles whose privileges the caller has, so everyone may use them.
CREATE FUNCTION cardinal.feedback_counts()
RETURNS TABLE (role regrole, relations text, estimated_rows float8, actual_rows float8, executions bigint,
               query_id bigint, last_seen timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'feedback_counts_wrapper';
CREATE FUNCTION cardinal.feedback_times()
RETURNS TABLE (role regrole, relations text, planner text, runs bigint, ms float8, stock_runs bigint, stock_ms float8,
               query_id bigint, last_seen timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'feedback_times_wrapper';
CREATE FUNCTION cardinal.reset_feedback() RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'reset_feedback_wrapper';
COMMENT ON FUNCTION cardinal.reset_feedback IS 'forgets what has been learned from executions in this database';

CREATE VIEW cardinal.feedback AS SELECT * FROM cardinal.feedback_counts();
COMMENT ON VIEW cardinal.feedback IS 'the rows that scans and joins have returned';

CREATE VIEW cardinal.misestimates AS
SELECT role, relations, estimated_rows, actual_rows, round(q_error::numeric, 1) AS q_error, executions, query_id, last_seen
FROM cardinal.feedback_counts(),
     LATERAL (SELECT greatest(estimated_rows, actual_rows, 1) / greatest(least(estimated_rows, actual_rows), 1)) e (q_error)
WHERE q_error >= 2
ORDER BY e.q_error DESC;
COMMENT ON VIEW cardinal.misestimates IS 'the scans and joins whose first estimate was off, worst first';

CREATE VIEW cardinal.recurring AS SELECT * FROM cardinal.feedback_times();
COMMENT ON VIEW cardinal.recurring IS 'how long statements take under each planner, and which one plans them now';

GRANT SELECT ON cardinal.activity, cardinal.feedback, cardinal.misestimates, cardinal.recurring TO PUBLIC;
