"""One client behind a long, narrow link, in a round with others on loopback. Counts its bytes."""

import argparse
import asyncio
import json
import os

from parties import Federation, federation
from relay import Direction, relayed


async def time_round(
    parties: Federation, up: Direction, down: Direction, flags: list[str]
) -> float:
    async with relayed(parties, up, down) as file:
        return await asyncio.to_thread(parties.time_round, file, flags)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    parser.add_argument("--clients", type=int, default=10)
    parser.add_argument("--servers", type=int, default=6)
    parser.add_argument("--length", type=int, default=11_000_000)
    parser.add_argument("--megabits", type=float, default=100, help="a second, each way")
    parser.add_argument("--round-trip", type=float, default=0.05, help="in seconds")
    parser.add_argument("--repeat", type=int, default=3)
    parser.add_argument("--bits", type=int)
    arguments = parser.parse_args()
    flags = [f"--bits={arguments.bits}"] if arguments.bits else []
    rate = arguments.megabits * 1e6 / 8
    with federation(arguments.binary, arguments.clients, arguments.servers) as parties:
        parties.save_inputs(arguments.length)
        for _ in range(arguments.repeat):
            up, down = (Direction(rate, arguments.round_trip / 2) for _ in range(2))
            seconds = asyncio.run(time_round(parties, up, down, flags))
            needed = (up.carried + down.carried) / rate
            figures = {
                "seconds": seconds,
                "its_bytes_need": needed,
                "ratio": seconds / needed,
                "bytes_a_value_up": up.carried / arguments.length,
                "bytes_a_value_down": down.carried / arguments.length,
            }
            print(json.dumps({key: round(value, 3) for key, value in figures.items()}), flush=True)
        assert parties.error() < (1e-3 if flags else 1e-6)


if __name__ == "__main__":
    main()
