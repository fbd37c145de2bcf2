
CREATE FUNCTION cardinal.last_plan()
RETURNS TABLE (planned boolean, reason text, tables integer, join_search text)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'last_plan_wrapper';
COMMENT ON FUNCTION cardinal.last_plan IS 'how this connection planned its last statement that reads a table';

CREATE FUNCTION cardinal.crossover(index regclass)
RETURNS TABLE (selectivity float8, index_cost float8, seq_cost float8, crossover boolean)
LANGUAGE c STRICT ROWS 17 AS 'MODULE_PATHNAME', 'crossover_wrapper';
COMMENT ON FUNCTION cardinal.crossover IS 'where a sequential scan starts to beat a B-tree, with both cost curves';

CREATE FUNCTION cardinal.announce_change() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'announce_change_wrapper';
REVOKE ALL ON FUNCTION cardinal.announce_change FROM PUBLIC;

-- Not dumped: the constants describe a machine, not the data.
CREATE TABLE cardinal.calibration (
    step text PRIMARY KEY,
    nanoseconds float8 NOT NULL CHECK (nanoseconds > 0 AND nanoseconds < 1e10)
);
COMMENT ON TABLE cardinal.calibration IS 'the cost constants that cardinal.calibrate() has measured';
GRANT SELECT ON cardinal.calibration TO PUBLIC;

CREATE FUNCTION cardinal.calibrate()
RETURNS TABLE (step text, nanoseconds float8, previous float8)
LANGUAGE c ROWS 40 AS 'MODULE_PATHNAME', 'calibrate_wrapper';
COMMENT ON FUNCTION cardinal.calibrate IS 'fits the calibrated cost model to this machine';

CREATE TABLE cardinal.hints (
    query_id bigint NOT NULL,
    application_name text NOT NULL DEFAULT '',
    hints text NOT NULL,
    PRIMARY KEY (query_id, application_name)
);
COMMENT ON TABLE cardinal.hints IS 'hints for statements whose text cannot be changed';
SELECT pg_catalog.pg_extension_config_dump('cardinal.hints', '');

CREATE TRIGGER announce_change AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON cardinal.calibration
EXECUTE FUNCTION cardinal.announce_change();
CREATE TRIGGER announce_change AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON cardinal.hints
EXECUTE FUNCTION cardinal.announce_change();
ALTER TABLE cardinal.calibration ENABLE ALWAYS TRIGGER announce_change;
ALTER TABLE cardinal.hints ENABLE ALWAYS TRIGGER announce_change;
