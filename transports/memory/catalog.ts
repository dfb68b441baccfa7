import { type BindingSpec, type ExchangeSpec, fingerprint } from "../entities.ts";
import type { Catalog, ExchangeState } from "../virtual/store.ts";

export class MemoryCatalog implements Catalog {
  readonly #exchanges = new Map<string, { spec: ExchangeSpec; bindings: Map<string, BindingSpec> }>();

  async createExchange(spec: ExchangeSpec): Promise<ExchangeSpec> {
    const exchange = this.#exchanges.get(spec.name) ?? { spec, bindings: new Map() };
    this.#exchanges.set(spec.name, exchange);
    return exchange.spec;
  }

  async readExchange(name: string): Promise<ExchangeState | undefined> {
    const exchange = this.#exchanges.get(name);
    return exchange && { spec: exchange.spec, bindings: [...exchange.bindings.values()] };
  }

  async deleteExchange(name: string): Promise<void> {
    this.#exchanges.delete(name);
  }

  async bind(binding: BindingSpec): Promise<void> {
    this.#exchanges.get(binding.source)?.bindings.set(fingerprint(binding), binding);
  }

  async unbind(binding: BindingSpec): Promise<void> {
    this.#exchanges.get(binding.source)?.bindings.delete(fingerprint(binding));
  }

  async bindingsTo(target: BindingSpec["target"], name: string): Promise<BindingSpec[]> {
    return [...this.#exchanges.values()]
      .flatMap(({ bindings }) => [...bindings.values()])
      .filter((binding) => binding.target === target && binding.destination === name);
  }
}
