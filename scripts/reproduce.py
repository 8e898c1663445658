"""Measures the manual's tables and figures, and writes them into its pages.

Finished runs are kept, and interrupted ones resume. A table is skipped if it needs a package that is not installed,
or a file that is not in the folder that ADVSSM_TEST_AGENTS or ADVSSM_TEST_LOGS names.
"""

import argparse
import os
import sys
from pathlib import Path

from manual import ROOT
from manual.commands import Failed, Runs
from manual.tables import Table, all_tables


def reproduce(tables: list[Table], runs: Runs, *, measure: bool = True) -> list[str]:
    """Write each table that can be had, and return the names of those that failed."""
    failed = []
    for table in tables:
        lacking = [need for command in table.commands for need in runs.lacking(command, measure=measure)]
        if lacking:
            print(f"{table.name}: skipped, for lack of {', '.join(dict.fromkeys(lacking))}", flush=True)
            continue
        try:
            table.write([runs.measure(command) for command in table.commands])
            print(f"{table.name}: written into {table.page.name}", flush=True)
        except Failed as error:
            print(f"{table.name}: {error}", file=sys.stderr, flush=True)
            failed.append(table.name)
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/reproduce", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="tables, or pages such as results.md; by default all")
    parser.add_argument("--list", action="store_true", help="print the tables' names and commands, and run nothing")
    parser.add_argument(
        "--runs",
        type=Path,
        default=os.environ.get("ADVSSM_RUNS") or ROOT / "outputs/manual",
        help="where the run folders are kept (default: ADVSSM_RUNS, or else outputs/manual)",
    )
    parser.add_argument("--workers", type=int, help="the processes of a closed-loop run, which change no result")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--anew", action="store_true", help="measure again what other code or another command measured")
    how.add_argument("--no-measure", action="store_true", help="write only the tables whose runs are finished")
    options, tables = parser.parse_args(), all_tables()
    if unknown := set(options.names) - {name for table in tables for name in (table.name, table.page.name)}:
        parser.error(f"there is no table or page with tables named {', '.join(sorted(unknown))}; --list shows them")
    chosen = [table for table in tables if not options.names or {table.name, table.page.name} & set(options.names)]
    if options.list:
        for table in chosen:
            print(f"{table.name} ({table.page.name})", *(command.line for command in table.commands), sep="\n    ")
        return
    runs = Runs(options.runs.resolve(), anew=options.anew, workers=options.workers)
    try:
        if failed := reproduce(chosen, runs, measure=not options.no_measure):
            sys.exit(f"error: not written: {', '.join(failed)}")
    except KeyboardInterrupt:
        print("interrupted; the same command resumes", file=sys.stderr)
        sys.exit(130)


if __name__ == "__main__":
    main()
