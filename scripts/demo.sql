\echo 'Loading 300,000 parcels. One carrier takes a third of them, and a depot determines its city and its zone.'
CREATE EXTENSION pg_cardinal;

CREATE TABLE carrier (id int PRIMARY KEY, name text NOT NULL UNIQUE);
INSERT INTO carrier SELECT i, CASE i WHEN 1 THEN 'National Post' ELSE 'Courier ' || i END
FROM generate_series(1, 500) i;

CREATE TABLE parcel (id int PRIMARY KEY, carrier_id int NOT NULL, depot text, city text, zone int);
INSERT INTO parcel
SELECT i, CASE WHEN i % 3 = 0 THEN 1 ELSE 2 + i % 499 END, 'Depot ' || i % 20, 'City ' || i % 20, i % 20
FROM generate_series(1, 300000) i;
CREATE INDEX ON parcel (carrier_id);

CREATE TABLE claim (id int PRIMARY KEY, parcel_id int NOT NULL, amount int NOT NULL);
INSERT INTO claim SELECT i, 1 + i * 37 % 300000, 5 + i % 200 FROM generate_series(1, 8000) i;

VACUUM ANALYZE;

\set query 'SELECT count(*), sum(claim.amount)\n'
\set query :query 'FROM carrier JOIN parcel ON parcel.carrier_id = carrier.id JOIN claim ON claim.parcel_id = parcel.id\n'
\set query :query 'WHERE carrier.name = ''National Post'' AND depot = ''Depot 7'' AND city = ''City 7'' AND zone = 7'
\echo
\echo :query
\echo
\echo 'Both plans, from cardinal.compare(query, analyze => true). Compare rows with actual_rows:'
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
