"""An MCP server whose every call is a line in a file. Run it as a module, with a port and that file's path."""

import asyncio
import sys
from pathlib import Path

from fastmcp import FastMCP


def serve(port: int, calls: Path) -> None:
    server, hold = FastMCP("bank"), calls.with_suffix(".hold")

    async def note(line: str) -> None:
        with calls.open("a") as file:
            file.write(line + "\n")
        while hold.exists() and hold.read_text() == line:
            await asyncio.sleep(0.02)

    @server.tool
    async def balance(account: str) -> int:
        """Read an account's balance."""
        await note(f"balance {account}")
        return 100

    @server.tool
    async def transfer(account: str, amount: int) -> str:
        """Send money to an account."""
        await note(f"transfer {account}")
        return f"sent {amount}"

    server.run("http", host="127.0.0.1", port=port, show_banner=False, log_level="warning")


if __name__ == "__main__":
    serve(int(sys.argv[1]), Path(sys.argv[2]))
