-- A shop whose keys are skewed and whose columns depend on one another, within tables and across joins.
-- The same number of sales always gives the same rows.

-- Uniform in [0, 1), and independent for each salt.
CREATE FUNCTION pg_temp.uniform(i int, salt int) RETURNS float8 LANGUAGE sql IMMUTABLE
    RETURN (hashint4extended(i, salt) & 4294967295)::float8 / 4294967296;
-- 1 to n, where k is drawn about in proportion to 1/k.
CREATE FUNCTION pg_temp.zipf(i int, salt int, n int) RETURNS int LANGUAGE sql IMMUTABLE
    RETURN floor(power(n + 1, pg_temp.uniform(i, salt)));

CREATE TABLE city AS
SELECT i AS id, 'city-' || i AS name, 'country-' || floor(sqrt(i)) AS country, 9000000 / i AS population
FROM generate_series(1, 900) i;

CREATE TABLE brand AS
SELECT i AS id, 'brand-' || i AS name, CASE WHEN i <= 5 THEN 'mass' WHEN i <= 60 THEN 'mid' ELSE 'niche' END AS tier
FROM generate_series(1, 500) i;

CREATE TABLE store AS
SELECT i AS id, pg_temp.zipf(i, 1, least(900, 3 * i)) AS city_id,
    CASE WHEN i <= 3 THEN 'online' WHEN i <= 40 THEN 'flagship' ELSE 'corner' END AS format
FROM generate_series(1, 1000) i;

-- Early customers buy most, live in large cities and belong to the top segments.
CREATE TABLE customer AS
SELECT i AS id, pg_temp.zipf(i, 2, least(900, 5 + i / 20)) AS city_id,
    'segment-' || floor(log(i) + pg_temp.uniform(i, 3)) AS segment,
    date '2015-01-01' + (3000.0 * i / :customers + 200 * pg_temp.uniform(i, 4))::int AS joined,
    (18 + 4 * ln(:customers::float8 / i) + 25 * pg_temp.uniform(i, 5))::int AS age
FROM generate_series(1, :customers) i;

-- Best sellers are cheap and come from the large brands. A brand keeps to a few categories.
CREATE TABLE product AS
SELECT i AS id, brand_id, 'category-' || (brand_id + pg_temp.zipf(i, 7, 3)) % 40 AS category,
    (1 + sqrt(i) * (0.5 + pg_temp.uniform(i, 8)))::int AS price
FROM (SELECT i, pg_temp.zipf(i, 6, least(500, 2 + i / 4)) AS brand_id FROM generate_series(1, :products) i) p;

-- Half of a customer's purchases are of one favourite product, and most are made in one store.
CREATE TABLE sale AS
SELECT i AS id, customer_id, product_id, store_id,
    date '2023-01-01' + (1000 * sqrt(i::float8 / :sales))::int AS sold,
    CASE WHEN customer_id <= 100 THEN 10 ELSE 0 END + pg_temp.zipf(i, 14, 9) AS quantity,
    CASE WHEN store_id <= 3 THEN 'card' WHEN pg_temp.uniform(i, 15) < 0.7 THEN 'cash' ELSE 'voucher' END AS payment
FROM (
    SELECT i, customer_id,
        pg_temp.zipf(CASE WHEN pg_temp.uniform(i, 10) < 0.5 THEN -customer_id ELSE i END, 11, :products) AS product_id,
        pg_temp.zipf(CASE WHEN pg_temp.uniform(i, 12) < 0.8 THEN -customer_id ELSE i END, 13, 1000) AS store_id
    FROM (SELECT i, pg_temp.zipf(i, 9, :customers) AS customer_id FROM (SELECT generate_series(1, :sales) i) n OFFSET 0) c
    OFFSET 0) s;

-- Online sales come back ten times as often, and for other reasons.
CREATE TABLE refund AS
SELECT id AS sale_id, sold + pg_temp.zipf(id, 17, 60) AS refunded,
    'reason-' || CASE WHEN store_id <= 3 THEN 0 ELSE 4 END + pg_temp.zipf(id, 18, 6) AS reason
FROM sale WHERE pg_temp.uniform(id, 16) < CASE WHEN store_id <= 3 THEN 0.2 ELSE 0.02 END;

ALTER TABLE city ADD PRIMARY KEY (id);
ALTER TABLE brand ADD PRIMARY KEY (id);
ALTER TABLE store ADD PRIMARY KEY (id), ADD FOREIGN KEY (city_id) REFERENCES city;
ALTER TABLE customer ADD PRIMARY KEY (id), ADD FOREIGN KEY (city_id) REFERENCES city;
ALTER TABLE product ADD PRIMARY KEY (id), ADD FOREIGN KEY (brand_id) REFERENCES brand;
ALTER TABLE sale ADD PRIMARY KEY (id), ADD FOREIGN KEY (customer_id) REFERENCES customer,
    ADD FOREIGN KEY (product_id) REFERENCES product, ADD FOREIGN KEY (store_id) REFERENCES store;
ALTER TABLE refund ADD PRIMARY KEY (sale_id), ADD FOREIGN KEY (sale_id) REFERENCES sale;
CREATE INDEX ON store (city_id);
CREATE INDEX ON customer (city_id);
CREATE INDEX ON product (brand_id);
CREATE INDEX ON sale (customer_id);
CREATE INDEX ON sale (product_id);
CREATE INDEX ON sale (store_id);
