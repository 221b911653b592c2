"""Turns the cells that a search wants into requests, and keeps the limits, the retries and the bill.

The rules
1. Money is reserved before an attempt is sent, and the attempt is possibly charged from then until its
   outcome says otherwise. So the bill is an upper bound at every moment, and a budget is a hard cap.
2. Queries queue for slots, not for rows. A query picks its rows once a slot is its own, so nothing waits
   in line long enough to go stale. A fetch that backs off lends its slot to other queries meanwhile.
3. Every row that a search hands out comes back exactly once: delivered, failed or withdrawn. A failure
   never becomes a number.
4. Time comes from the event loop alone, so tests run in virtual time.
5. No constructor starts work. Work begins with `start`.

Theory of operation
There are three scales, and each knows only those below it.

    per query     query.Query drives a search. state.QueryState is all that a fetch may touch.
    per batch     fetch/ holds a batch's slot and money, looks in the cache, splits, retries and hedges.
    per endpoint  endpoint/ has what all queries share: slots, rate limiter, circuit breaker and timing.

A query has no task of its own. Whatever changes it (a reply, a failure, a freed slot) wakes it, and the
dispatcher then calls it back once in the next turn of the loop, so replies that arrive together cost one
decision. In that call the query tells its search the news, asks for batches while there is room and money,
and starts a fetch task for each. The fetch hands its rows back to the state, which wakes the query again.
The query stops when its search is done, its money or time is gone, or a source has failed for good. It
then cancels its fetches, and the caller, who has been waiting for `stopped`, gets the outcome. If its
audit was put off, a follow-up in background.py takes over its cells.
"""
