"""Every error and warning of the package.

TopKError
├── ArgumentError           also a ValueError; raised before any money is spent
│   └── FormatError         a history, strategy, config, cache or id file cannot be read
├── SourceError             one attempt failed, and the same attempt would fail again
│   ├── TransientError      worth retrying
│   │   ├── ThrottledError  the service asked for fewer requests
│   │   └── OptionRefusedError  private; the source has changed its request, and the service is well
│   ├── BatchTooLargeError  worth splitting
│   ├── BadIdError          worth narrowing to the id that spoils the batch
│   └── ReplyError          a reply came, with the wrong shape or type
├── ScoreError              a model raised or gave unusable scores; a query raises it as a QueryError
└── QueryError              a query could not finish; it carries a Result, so it is in _result.py
"""


class TopKError(Exception):
    """The base of every error that async-topk raises."""


class ArgumentError(TopKError, ValueError):
    """An argument is not usable."""


class FormatError(ArgumentError):
    """A file is damaged, ambiguous, too large or from a newer release."""


class SourceError(TopKError):
    """One attempt failed for good.

    The attempt goes on the bill as possibly charged unless `may_be_charged` is False.
    """

    # Set where the fault may be the service's, or may come from one id of the batch.
    _may_be_one_id = False
    # Set where it is clear that a candidate's own text is at fault, so the service is not to blame.
    _blames_text = False

    def __init__(self, message: str = "", *, may_be_charged: bool = True) -> None:
        super().__init__(message)
        self.may_be_charged = may_be_charged


class TransientError(SourceError):
    """One attempt failed, and another may succeed. `retry_after` pauses the endpoint, in seconds."""

    def __init__(
        self, message: str = "", *, may_be_charged: bool = True, retry_after: float | None = None
    ) -> None:
        super().__init__(message, may_be_charged=may_be_charged)
        self.retry_after = retry_after


class ThrottledError(TransientError):
    """The service refused the attempt because it gets too many."""

    def __init__(
        self, message: str = "", *, may_be_charged: bool = False, retry_after: float | None = None
    ) -> None:
        super().__init__(message, may_be_charged=may_be_charged, retry_after=retry_after)


class OptionRefusedError(TransientError):
    """The service refused an option, and the source now does without it. The request goes again at once."""


class BatchTooLargeError(SourceError):
    """The service wants fewer ids in one request."""

    def __init__(self, message: str = "", *, may_be_charged: bool = False) -> None:
        super().__init__(message, may_be_charged=may_be_charged)


class BadIdError(SourceError):
    """The batch failed in a way that one of its ids may have caused."""

    _may_be_one_id = True


class ReplyError(SourceError):
    """The reply cannot be matched to the ids that were asked for, or holds no numbers."""


class ScoreError(TopKError):
    """The model given as `score` raised, or returned NaN or the wrong shape."""


class StaleStrategyWarning(UserWarning):
    """Audits show a recall significantly under the strategy's target."""
