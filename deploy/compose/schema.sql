CREATE TABLE products (
    sku   text PRIMARY KEY,
    name  text NOT NULL,
    cents integer NOT NULL
);

-- The writer chooses each id, so that two nodes never pick the same one.
CREATE TABLE sales (
    id      text PRIMARY KEY,
    sku     text NOT NULL REFERENCES products,
    sold_by text NOT NULL
);

INSERT INTO products VALUES ('tea', 'Green tea', 350), ('bun', 'Cinnamon bun', 280);

GRANT SELECT, INSERT, UPDATE, DELETE, TRIGGER ON products, sales TO rowcast;
GRANT INSERT ON sales TO writer;
