SELECT expect(count(*) + sum(balance), 1000) FROM items JOIN kinds USING (kind)
WHERE name = 'kind ' || :kind AND same_kind + 1 = :kind + 1;
SELECT expect(count(*), 200) FROM stale JOIN items USING (id) JOIN kinds USING (kind)
WHERE upper(name) = 'KIND ' || :kind AND length(note) = 32;
SELECT expect(count(*), 1) FROM stale JOIN unanalyzed USING (id) WHERE id = :id AND serial > 0;
SELECT expect(count(*), 200) FROM unanalyzed u JOIN parts p USING (id) WHERE u.kind = :kind AND p.id % 20 = :kind;
SELECT expect(count(*), 800) FROM items i WHERE kind = :kind AND NOT EXISTS (SELECT FROM parts p WHERE p.id = i.id);
SELECT expect(sum(n), 200) FROM kinds LEFT JOIN (SELECT kind, count(*) AS n FROM parts GROUP BY 1) p USING (kind)
WHERE name LIKE '% ' || :kind;
-- A crash empties this table.
SELECT expect(count(*), (SELECT count(*) FROM unlogged WHERE kind = :kind))
FROM unlogged JOIN items USING (id) WHERE same_kind = :kind;
SELECT expect(count_parts(:kind), 200);
