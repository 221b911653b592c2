"""The `async-topk` command."""

import io
import os
import sys
from collections.abc import Sequence

from async_topk._cli.parser import build_parser
from async_topk._cli.terminal import Exit, library_messages, say
from async_topk._errors import ArgumentError, TopKError

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:
        arguments = sys.argv[1:]
    parser = build_parser(wanted=arguments)
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return Exit.COMPLETE
    try:
        with library_messages(verbose=getattr(options, "verbose", False)):
            code: Exit = options.run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("interrupted")
        return Exit.INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.FAILED
    except ArgumentError as error:
        say(f"error: {error}")
        return Exit.BAD_INPUT
    except (TopKError, OSError) as error:
        if isinstance(error, OSError) and error.filename:
            say(f"error: {error.filename}: {error.strerror}")
        else:
            say(f"error: {error}")
        return Exit.FAILED
    return code
