-- Small tables under a small sample, so that a sampled row stands for ten or more.
SET cardinal.sample_rows = 4000;
CREATE FUNCTION pick(seed int, choices int) RETURNS int IMMUTABLE LANGUAGE sql RETURN (hashint4(seed) & 2147483647) % choices;
CREATE TABLE store (id int PRIMARY KEY, city int NOT NULL, country int NOT NULL, name text NOT NULL);
CREATE TABLE buyer (id int PRIMARY KEY, email text NOT NULL, tier int, home int NOT NULL);
CREATE TABLE sale (
    id int PRIMARY KEY, store_id int NOT NULL REFERENCES store, buyer_id int NOT NULL REFERENCES buyer,
    sold_at timestamp NOT NULL, shipped_at timestamp NOT NULL, cents int NOT NULL, currency int NOT NULL,
    zip int NOT NULL, state int NOT NULL, tags int[] NOT NULL);
CREATE TABLE promo (id int PRIMARY KEY, starts timestamp, ends timestamp, during tsrange, low numeric, tags int[], tag int);
INSERT INTO store SELECT i, i % 100, i % 20, 'store ' || i FROM generate_series(1, 400) i;
INSERT INTO buyer SELECT i, 'b' || i || '@host' || i % 30, nullif(i % 5, 0), pick(i, 400) + 1 FROM generate_series(1, 12000) i;
INSERT INTO sale
SELECT i, store, 1 + 20 * pick(-i, 600), at, at + pick(i, 48) * interval '1 hour', pick(i + 1000000, 10000), store % 20,
       zip, zip / 20, ARRAY[2 * i, 2 * i + 1]
FROM generate_series(1, 40000) i,
     LATERAL (SELECT 1 + pick(i, 400), timestamp '2024-01-01' + i * interval '10 minutes', pick(i + 2000000, 1000)) v(store, at, zip);
INSERT INTO promo
SELECT i, at, at + interval '30 minutes', tsrange(at, at + interval '30 minutes'), pick(i, 10000),
       ARRAY[pick(i, 80000), pick(-i, 80000)], pick(i, 80000)
FROM generate_series(1, 1000) i, LATERAL (SELECT timestamp '2024-01-01' + pick(i, 400000) * interval '1 minute') v(at);
ANALYZE;
