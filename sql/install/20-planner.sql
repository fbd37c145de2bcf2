
CREATE FUNCTION cardinal.last_plan()
RETURNS TABLE (planned boolean, reason text, tables integer, join_search text)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'last_plan_wrapper';
COMMENT ON FUNCTION cardinal.last_plan IS 'how this connection planned its last statement that reads a table';

CREATE FUNCTION cardinal.crossover(index regclass)
RETURNS TABLE (selectivity float8, index_cost float8, seq_cost float8, crossover boolean)
LANGUAGE c STRICT ROWS 17 AS 'MODULE_PATHNAME', 'crossover_wrapper';
COMMENT ON FUNCTION cardinal.crossover IS 'where a sequential scan starts to beat a B-tree, with both cost curves';
