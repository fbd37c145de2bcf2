\echo 'Loading 200,000 parcels. One carrier takes a third of them, a depot determines its city,'
\echo 'and the reason for a claim determines its desk and its form.'
CREATE EXTENSION pg_cardinal;

CREATE TABLE carrier (id int PRIMARY KEY, name text NOT NULL UNIQUE);
INSERT INTO carrier SELECT i, CASE i WHEN 1 THEN 'National Post' ELSE 'Courier ' || i END
FROM generate_series(1, 500) i;

CREATE TABLE parcel (barcode int NOT NULL, carrier_id int NOT NULL, depot text, city text);
INSERT INTO parcel
SELECT i, CASE WHEN i % 3 = 0 THEN 1 ELSE 2 + i % 499 END, 'Depot ' || i % 20, 'City ' || i % 20
FROM generate_series(1, 200000) i;
CREATE INDEX ON parcel (carrier_id);

CREATE TABLE claim (barcode int NOT NULL, amount int NOT NULL, reason text, desk int, form text);
INSERT INTO claim SELECT 1 + i * 37 % 200000, 5 + i % 200, 'Reason ' || i % 29, i % 29, 'Form ' || i % 29
FROM generate_series(1, 6000) i;

VACUUM ANALYZE;

SELECT $$SELECT count(*), sum(amount)
FROM carrier JOIN parcel ON carrier_id = carrier.id JOIN claim USING (barcode)
WHERE name = 'National Post' AND depot = 'Depot 7' AND city = 'City 7'
  AND reason = 'Reason 3' AND desk = 3 AND form = 'Form 3'$$ AS query \gset
\echo
\echo :query
\echo
\echo 'Both plans, from cardinal.compare(query, "analyze" => true). Compare rows with actual_rows:'
\echo
SELECT planner, item, rows, actual_rows, loops, ms FROM cardinal.compare(:'query', "analyze" => true);

\echo 'The query itself, planned by PostgreSQL:'
SET cardinal.enabled = off;
\timing on
:query;
\timing off
\echo
\echo 'And by pg_cardinal:'
SET cardinal.enabled = on;
\timing on
:query;
