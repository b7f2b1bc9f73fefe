export { budgetRefusal, type Refusal } from "./budgets.js";
export type { Labels } from "./labels.js";
export { Tracker, type TrackerOptions } from "./tracker.js";
