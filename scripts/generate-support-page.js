// Writes the tables of docs/commands.md from the command table and the catalog of errors.
import { readFileSync, writeFileSync } from "node:fs";
import { renewSupportPage, SUPPORT_PAGE } from "./lib/support-page.js";

writeFileSync(SUPPORT_PAGE, await renewSupportPage(readFileSync(SUPPORT_PAGE, "utf8"), "dist"));
