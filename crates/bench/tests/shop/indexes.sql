CREATE INDEX ON "Order" (customer_id);
