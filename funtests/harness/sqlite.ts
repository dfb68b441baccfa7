// What can go wrong with a SQLite file. Each fault gives the function that mends it.
import type { Database } from "better-sqlite3";
import { sqlitePath } from "./databases.ts";
import type { Address } from "./server.ts";

async function open({ url }: Address): Promise<Database> {
  const { default: Sqlite } = await import("better-sqlite3");
  return new Sqlite(sqlitePath(url), { timeout: 60_000 });
}

export async function lockSqlite(file: Address): Promise<() => unknown> {
  const database = (await open(file)).exec("begin immediate");
  return () => database.close();
}

/**
 * Every write to our tables fails with SQLITE_FULL, in every process, as on a full disk. Filling a disk takes the right to
 * mount one, so each write is made to need a row of a table that has run out of ids, which SQLite reports in the same way.
 */
export async function fillSqlite(file: Address): Promise<() => unknown> {
  const database = await open(file);
  const atomically = (statements: string[]): unknown =>
    database.exec(`begin immediate; ${statements.join(";")}; commit`);
  const tables = database
    .prepare("select name from sqlite_schema where type = 'table' and name like 'mekabu%'")
    .pluck();
  const writes = tables.all().flatMap((table) => ["insert", "update", "delete"].map((verb) => [verb, table]));
  atomically([
    "create table exhausted (id integer primary key autoincrement)",
    `insert into exhausted values (${2n ** 63n - 1n})`,
    ...writes.map(
      ([verb, table]) =>
        `create trigger ${verb}_${table} before ${verb} on ${table} begin insert into exhausted values (null); end`,
    ),
  ]);
  return () => {
    atomically([...writes.map(([verb, table]) => `drop trigger ${verb}_${table}`), "drop table exhausted"]);
    database.close();
  };
}
