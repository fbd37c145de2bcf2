-- One connection writes, so no two wait for each other's rows.
UPDATE items SET balance = balance + CASE id WHEN :id THEN 1 ELSE -1 END, note = md5(note) WHERE id IN (:id, :id + 4000);
WITH deleted AS (DELETE FROM stale WHERE id = :id RETURNING id) INSERT INTO stale (id) TABLE deleted;
UPDATE parts SET slot = (slot + 1) % 4 WHERE id = :id;
