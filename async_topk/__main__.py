"""Lets the command run as `python -m async_topk`."""

from async_topk._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
