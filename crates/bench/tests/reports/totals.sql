-- What each customer spent.
SELECT c.name, sum(o.amount) FROM customer c LEFT JOIN "Order" o ON o.customer_id = c.id GROUP BY 1;
