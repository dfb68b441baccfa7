// What the drill's workers load. Its settings and its ledger are named in the environment.
import { App, Queue } from "mekabu";
import { defineJobs } from "./jobs.ts";
import { Ledger } from "./ledger.ts";

export const ledger = new Ledger(process.env.LEDGER as string);
const settings = JSON.parse(process.env.SETTINGS as string);
export const app = new App({ ...settings, queues: settings.queues?.map(Queue.fromJSON) });
export const jobsWith = defineJobs(app, (job, step) => ledger.note({ what: "ran", job, step }));

app.signals.on("workerReady", () => console.log("working"));
app.signals.on("beatSent", ({ taskId, slot }) => ledger.note({ what: "scheduled", job: taskId, slot: slot.getTime() }));
