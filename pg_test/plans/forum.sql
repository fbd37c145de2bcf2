-- Authors 1 to 5 write half of the posts, and reply mostly to their own. Samples hold a tenth of the larger tables.
SET cardinal.sample_rows = 2000;
CREATE TABLE town AS SELECT i AS id, 'town ' || i AS name, i % 4 AS region FROM generate_series(0, 39) i;
CREATE TABLE author AS
SELECT 'a' || i AS handle, CASE WHEN i <= 5 THEN 'staff' ELSE 'guest' END AS rank, md5(i::text)::uuid AS token, i % 40 AS town
FROM generate_series(1, 1000) i;
CREATE TABLE post AS
SELECT i AS id, 'a' || CASE WHEN i % 2 = 0 THEN 1 + i % 5 ELSE 1 + i * 7 % 900 END AS handle,
       timestamp '2024-01-01' + i * interval '1 hour' AS written, i % 100 AS score, i * 7919 % 14000 AS views,
       CASE WHEN i % 50 = 0 THEN i / 2 END AS quotes, repeat('x', 60) AS body
FROM generate_series(1, 14000) i;
CREATE TABLE reply AS
SELECT id AS post_id, n, CASE WHEN n = 1 THEN handle ELSE 'a' || 1 + id % 1000 END AS handle, score * n AS length
FROM post, generate_series(1, 3) n WHERE n < 3 OR score > 90 ORDER BY 1, 2;
CREATE TABLE login AS SELECT token, n FROM author, generate_series(1, 1200) n WHERE n <= 4 OR rank = 'staff' ORDER BY 2, 1;
ALTER TABLE town ADD PRIMARY KEY (id);
ALTER TABLE author ADD PRIMARY KEY (handle), ADD UNIQUE (token), ADD FOREIGN KEY (town) REFERENCES town;
ALTER TABLE post ADD PRIMARY KEY (id), ADD FOREIGN KEY (handle) REFERENCES author;
ALTER TABLE reply ADD PRIMARY KEY (post_id, n), ADD FOREIGN KEY (post_id) REFERENCES post;
CREATE INDEX ON post (handle);
CREATE INDEX ON post (written);
CREATE INDEX ON post (views);
CREATE INDEX ON post (quotes);
CREATE INDEX ON reply (handle);
CREATE INDEX ON login (token);
VACUUM ANALYZE town, author, post, reply, login;
