"""One contender's process. Each line of input asks it to place some orders itself, and it answers with the seconds."""

import asyncio
import sys
from importlib import import_module

from benchmarks.business import order_number
from benchmarks.timing import seconds_for
from stepwell.cli.worker import run_tuned


async def main(name: str, url: str, address: str, namespace: str) -> None:
    async with import_module(f"benchmarks.contenders.{name}").serve(url, address, namespace) as place:
        print("ready", flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            first, count, at_once = map(int, line.split())
            numbers = range(first, first + count)
            print(await seconds_for(lambda number: place(order_number(number)), numbers, at_once), flush=True)


if __name__ == "__main__":
    import_module(f"benchmarks.contenders.{sys.argv[1]}")
    run_tuned(main(*sys.argv[1:]))  # each peer has the event loop and the garbage collector of `stepwell worker`
