-- Statements joined by \; share a transaction. All take their tables in one order.
ANALYZE items;
ANALYZE parts, unlogged;
ANALYZE kinds \; ANALYZE parts \; SELECT expect(count(*), 200) FROM parts JOIN kinds USING (kind) WHERE kind = :kind;
DO 'BEGIN ANALYZE kinds; ANALYZE parts_1; ROLLBACK; END';
DO 'BEGIN ANALYZE orders; END';
SELECT cardinal.purge('kinds');
SELECT cardinal.analyze('kinds');
CREATE TEMP TABLE dropped ON COMMIT DROP AS TABLE unanalyzed \; ANALYZE dropped \;
SELECT expect(count(*), 200) FROM dropped JOIN kinds USING (kind) WHERE id % 20 = :kind;
CREATE TEMP TABLE IF NOT EXISTS kept AS TABLE unanalyzed \; ANALYZE kept \;
SELECT expect(count(*), 200) FROM kept JOIN items USING (id) WHERE same_kind = :kind;
