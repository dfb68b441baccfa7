// A server's contents as JSON data, and back. Nothing here knows Mekabu's layout, and nothing expires once restored.

import Database from "better-sqlite3";
import { Redis } from "ioredis";
import pg from "pg";
import { Child } from "../harness/child.ts";
import { sqlitePath } from "../harness/databases.ts";
import { findProgram } from "../harness/needs.ts";

/** Commands or statements. Redis's arguments are bytes, written as Latin-1. */
type Dump = readonly (readonly string[] | string)[];

interface Dumper {
  dump(url: string): Promise<Dump>;
  restore(url: string, dump: Dump): Promise<void>;
}

export const DUMPERS = {
  redis: {
    async dump(url) {
      const redis = new Redis(url, { protocol: 2 });
      const read = async (...words: string[]): Promise<string[]> =>
        [await redis.callBuffer(words[0] as string, words.slice(1))]
          .flat()
          .map((bytes) => (bytes as Buffer).toString("latin1"));
      const commands: string[][] = [];
      for (const key of (await redis.keys("*")).sort()) {
        const type = await redis.type(key);
        if (type === "string") commands.push(["set", key, ...(await read("get", key))]);
        if (type === "list") commands.push(["rpush", key, ...(await read("lrange", key, "0", "-1"))]);
        if (type === "set") commands.push(["sadd", key, ...(await read("smembers", key))]);
        if (type === "hash")
          for (const field of await redis.hkeys(key))
            commands.push(["hset", key, field, ...(await read("hget", key, field))]);
        if (type === "zset")
          commands.push(["zadd", key, ...(await read("zrange", key, "0", "-1", "withscores")).reverse()]);
      }
      redis.disconnect();
      return commands;
    },
    async restore(url, commands) {
      const redis = new Redis(url);
      for (const [name = "", ...words] of commands)
        await redis.call(
          name,
          words.map((word) => Buffer.from(word, "latin1")),
        );
      redis.disconnect();
    },
  },

  sqlite: {
    async dump(url) {
      const database = new Database(sqlitePath(url));
      const schema = database
        .prepare("select type, name, sql from sqlite_schema where name not like 'sqlite_%'")
        .raw()
        .all() as string[][];
      const statements = schema.flatMap(([type, table, create]) => {
        if (type !== "table") return [create as string];
        const columns = database
          .prepare(`select * from ${table}`)
          .columns()
          .map(({ name }) => `quote(${name})`);
        const rows = database.prepare(`select ${columns} from ${table}`).raw().all();
        return [create as string, ...rows.map((row) => `insert into ${table} values (${row})`)];
      });
      database.close();
      return statements;
    },
    async restore(url, statements) {
      new Database(sqlitePath(url)).exec(statements.join(";")).close();
    },
  },

  postgres: {
    async dump(url) {
      const text = await new Child([findProgram("pg_dump") as string, "--inserts", "--no-owner", url]).output();
      return text.split("\n").filter((line) => !/^(--|\\|SET |$)/.test(line));
    },
    async restore(url, lines) {
      const client = new pg.Client(url);
      await client.connect();
      await client.query(lines.join("\n")).finally(() => client.end());
    },
  },
} satisfies Record<string, Dumper>;
