
-- These run EXPLAIN as the caller, so everyone may use them. "analyze" is a reserved word and needs its quotes.
CREATE FUNCTION cardinal.compare(query text, "analyze" boolean DEFAULT false)
RETURNS TABLE (planner text, step integer, item text, rows float8, cost float8,
               actual_rows float8, loops bigint, ms float8, note text)
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'compare_wrapper';
COMMENT ON FUNCTION cardinal.compare IS 'PostgreSQL''s plan and pg_cardinal''s, a row per step';

CREATE FUNCTION cardinal.estimates(query text)
RETURNS TABLE (relations text[], rows float8, stock_rows float8, source text)
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'estimates_wrapper';
COMMENT ON FUNCTION cardinal.estimates IS 'the row estimate of each scan and join, and where it came from';

CREATE FUNCTION cardinal.report(query text, "analyze" boolean DEFAULT false) RETURNS text
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'report_wrapper';
COMMENT ON FUNCTION cardinal.report IS 'both plans of a query as an HTML page';

CREATE FUNCTION cardinal.plan_diagram(query text, x anyarray, y anycompatiblearray DEFAULT '{}'::text[]) RETURNS text
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'plan_diagram_wrapper';
COMMENT ON FUNCTION cardinal.plan_diagram IS 'the plan chosen at each value of $1 and $2, as an HTML page';

CREATE FUNCTION cardinal.crossover_diagram(index regclass) RETURNS text
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'crossover_diagram_wrapper';
COMMENT ON FUNCTION cardinal.crossover_diagram IS 'the curves of cardinal.crossover as an HTML page';
