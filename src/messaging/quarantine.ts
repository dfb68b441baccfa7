import { Bell } from "../../base/bell.ts";
import type { Delivery } from "../../transports/contract.ts";
import type { Custody, Hold } from "./custody.ts";

/** How long a suspect has the consumer to itself, and how long the other suspects then stay away. */
const TRIAL_MILLIS = 1000;

export interface QuarantineOwner {
  /** Nothing arrives while this is in force. */
  suspend(suspended: boolean): Promise<void>;
}

/**
 * A crash counts against every message that the process held, not just the one that caused it. So a message that
 * crashes have brought near its limit is a suspect, and a consumer holds only one of those at a time: the guilty one
 * uses up its last deliveries without its neighbours.
 */
export class Quarantine {
  readonly #custody: Custody;
  readonly #owner: QuarantineOwner;
  readonly #from: number;
  readonly #max: number;
  #trial: { others?: Hold[] } | undefined;

  constructor(custody: Custody, owner: QuarantineOwner, maxDeliveries: number) {
    this.#custody = custody;
    this.#owner = owner;
    this.#from = Math.max(2, maxDeliveries - 1);
    this.#max = maxDeliveries;
  }

  suspects({ abandoned, deliveryCount }: Delivery): boolean {
    return abandoned && deliveryCount >= this.#from && deliveryCount <= this.#max;
  }

  /** Calls `admit` if this one may be started, once the others are safely back with the broker. */
  async examine(hold: Hold, admit: () => void): Promise<void> {
    if (this.#trial?.others) return void this.#trial.others.push(hold);
    if (this.#trial) return void this.#custody.settle(hold, "release", TRIAL_MILLIS);
    const others: Hold[] = [];
    this.#trial = { others };
    await this.#owner.suspend(true);
    this.#trial = {};
    await Promise.all(others.map((other) => this.#custody.settle(other, "release")));

    const verdict = new Bell();
    const end = (): void => {
      hold.onSettled = undefined;
      this.#trial = undefined;
      verdict.ring();
    };
    const waited = verdict.next(TRIAL_MILLIS);
    hold.onSettled = end;
    if (hold.lost) void this.#custody.settle(hold, "release");
    else admit();
    await waited;
    if (!this.#trial?.others) await this.#owner.suspend(false);
  }
}
