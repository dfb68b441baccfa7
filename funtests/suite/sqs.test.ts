import { describe, test } from "vitest";
import { onBrokers } from "../harness/index.ts";
import { conformanceSuite } from "./index.ts";

// Each poll of an empty queue takes a second, so the tests wait side by side.
onBrokers(["sqs"], [], (broker, scheme) => conformanceSuite({ describe, test: test.concurrent }, scheme, broker));
