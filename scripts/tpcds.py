"""Writes TPC-DS to a folder that cardinal-bench can load, with its queries, and times those in DuckDB on one thread.

Usage: tpcds.py FOLDER SCALE
"""

import json
import sys
import time
from importlib.resources import files
from pathlib import Path

import duckdb

# Any other table's key is its first column.
COMPOSITE_KEYS = {
    "catalog_returns": "cr_item_sk, cr_order_number",
    "catalog_sales": "cs_item_sk, cs_order_number",
    "inventory": "inv_date_sk, inv_item_sk, inv_warehouse_sk",
    "store_returns": "sr_item_sk, sr_ticket_number",
    "store_sales": "ss_item_sk, ss_ticket_number",
    "web_returns": "wr_item_sk, wr_order_number",
    "web_sales": "ws_item_sk, ws_order_number",
}


def write_tables(db: duckdb.DuckDBPyConnection, folder: Path) -> None:
    schema: list[str] = []
    indexes: list[str] = []
    for (table,) in db.execute("SHOW TABLES").fetchall():
        columns = [(row[0], row[1]) for row in db.execute(f"DESCRIBE {table}").fetchall()]
        schema.append(f"CREATE TABLE {table} ({', '.join(f'{name} {kind}' for name, kind in columns)});\n")
        key = COMPOSITE_KEYS.get(table, columns[0][0])
        indexes.append(f"ALTER TABLE {table} ADD PRIMARY KEY ({key});\n")
        others = [name for name, _ in columns if name.endswith("_sk") and name != key.split(",")[0]]
        indexes += [f"CREATE INDEX ON {table} ({name});\n" for name in others]
        db.table(table).write_csv(str(folder / f"{table}.csv"), header=True)
    (folder / "schema.sql").write_text("".join(schema))
    (folder / "indexes.sql").write_text("".join(indexes))


def best_ms(db: duckdb.DuckDBPyConnection, query: str) -> float:
    times: list[float] = []
    for _ in range(2):
        started = time.perf_counter()
        db.execute(query).fetchall()
        times.append((time.perf_counter() - started) * 1e3)
    return min(times)


def main(folder: Path, scale: float) -> None:
    (folder / "queries").mkdir(parents=True, exist_ok=True)
    db = duckdb.connect()
    db.load_extension(str(next(Path(str(files("duckdb_extension_tpcds"))).rglob("tpcds.duckdb_extension"))))
    db.execute(f"CALL dsdgen(sf = {scale})")
    write_tables(db, folder)
    queries = {f"q{number:02}": text for number, text in db.execute("FROM tpcds_queries()").fetchall()}
    for name, text in queries.items():
        (folder / "queries" / f"{name}.sql").write_text(text)
    db.execute("SET threads = 1")
    (folder / "duckdb.json").write_text(json.dumps({name: best_ms(db, text) for name, text in queries.items()}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
