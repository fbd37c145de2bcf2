CREATE TABLE customer (id int PRIMARY KEY, name text, joined date);
CREATE TABLE "Order" (id int PRIMARY KEY, customer_id int, amount numeric);
