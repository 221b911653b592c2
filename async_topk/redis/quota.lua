-- The one atomic step of a shared quota: end permits, renew leases, then grant what fits.
--
-- A permit is the text `name ids cost`, or `name tokens=N ids cost`. Times are milliseconds on Redis's clock.
--
-- flying   sorted set: permits in flight, by the end of their lease
-- window   sorted set: permits that count against the rates, by when they stop counting
-- totals   hash: the ids and the cost of `window`, the tokens of `tokens`, and when they were last recounted
-- line     hash: each waiting limiter's next permit, with when it began to wait and when it last asked
-- tokens   sorted set: like `window`, for the permits that have tokens
--
-- Release 0.1.0 runs its own script on the first four keys, and reads only a permit's last two words. It
-- would drop a permit from `window` without taking off its tokens, so those have a key of their own.
--
-- A limiter may pass those that have waited longer only if their permits would still fit. So a large request
-- is never starved, and no limiter has to wait for another to wake up.
--
-- The reply is how many of the wanted permits were granted, and how long to wait before asking again.

local flying, window, totals, line, tokens = unpack(KEYS)
local call = cjson.decode(ARGV[1])
local caps = call.caps
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function size(permit)
  return string.match(permit, ' (%S+) (%S+)$')
end

local function tokens_of(permit)
  return string.match(permit, ' tokens=(%d+) ')
end

local function add_to_totals(key, permit, sign)
  if key == tokens then
    redis.call('HINCRBY', totals, 'tokens', sign .. tokens_of(permit))
  else
    local ids, cost = size(permit)
    redis.call('HINCRBY', totals, 'ids', sign .. ids)
    redis.call('HINCRBYFLOAT', totals, 'cost', sign .. cost)
  end
end

local function remember(permit, expiry)
  for _, key in ipairs(tokens_of(permit) and {window, tokens} or {window}) do
    if redis.call('ZADD', key, expiry, permit) == 1 then
      add_to_totals(key, permit, '')
    end
  end
end

local function forget(permit)
  for _, key in ipairs(tokens_of(permit) and {window, tokens} or {window}) do
    if redis.call('ZREM', key, permit) == 1 then
      add_to_totals(key, permit, '-')
    end
  end
end

for _, permit in ipairs(call.unsent) do
  redis.call('ZREM', flying, permit)
  forget(permit)
end
for _, pair in ipairs(call.sent) do
  local permit, settled = unpack(pair)
  redis.call('ZREM', flying, permit)
  local expiry = redis.call('ZSCORE', window, permit)
  if expiry then
    forget(permit)
    remember(settled, math.min(expiry, now + call.period))
  end
end
for _, permit in ipairs(call.held) do
  redis.call('ZADD', flying, now + call.lease, permit)
end
redis.call('ZREMRANGEBYSCORE', flying, '-inf', now)
for _, key in ipairs({window, tokens}) do
  for _, permit in ipairs(redis.call('ZRANGEBYSCORE', key, '-inf', now)) do
    forget(permit)
  end
end

-- Redis evicts one key at a time, so the totals may not match the sets. Recounting once a period mends that
-- at a constant cost for each permit.
local used = {concurrency = 0, ids_in_flight = 0, requests = redis.call('ZCARD', window)}
local recounted = redis.call('HGET', totals, 'recounted')
if not recounted or used.requests == 0 or math.abs(now - recounted) >= call.period then
  local sums = {ids = 0, cost = 0, tokens = 0}
  for _, permit in ipairs(redis.call('ZRANGE', window, 0, -1)) do
    local ids, cost = size(permit)
    sums.ids, sums.cost = sums.ids + ids, sums.cost + cost
  end
  for _, permit in ipairs(redis.call('ZRANGE', tokens, 0, -1)) do
    sums.tokens = sums.tokens + tokens_of(permit)
  end
  redis.call('HSET', totals, 'ids', sums.ids, 'cost', sums.cost, 'tokens', sums.tokens, 'recounted', now)
end
for _, name in ipairs({'ids', 'cost', 'tokens'}) do
  used[name] = tonumber(redis.call('HGET', totals, name))
end
for _, permit in ipairs(redis.call('ZRANGE', flying, 0, -1)) do
  used.concurrency = used.concurrency + 1
  used.ids_in_flight = used.ids_in_flight + size(permit)
end

local function count(permit)
  local ids, cost = size(permit)
  used.concurrency, used.ids_in_flight = used.concurrency + 1, used.ids_in_flight + ids
  used.requests, used.ids, used.cost = used.requests + 1, used.ids + ids, used.cost + cost
  used.tokens = used.tokens + (tokens_of(permit) or 0)
end

local function over(name)
  return caps[name] and used[name] > caps[name]
end

local waiting = {}
local entries = redis.call('HGETALL', line)
for place = 1, #entries, 2 do
  local entry = cjson.decode(entries[place + 1])
  if entry.asked + call.patience < now then
    redis.call('HDEL', line, entries[place])
  else
    waiting[entries[place]] = entry
  end
end
local since = waiting[call.limiter] and waiting[call.limiter].since or now + 1
waiting[call.limiter] = nil
redis.call('HDEL', line, call.limiter)

local granted, pause = 0, 0
for _, permit in ipairs(call.wanted) do
  for limiter, entry in pairs(waiting) do
    if entry.since < since or (entry.since == since and limiter < call.limiter) then
      count(entry.permit)
      waiting[limiter] = nil
    end
  end
  count(permit)
  local too_fast = over('requests') or over('ids') or over('cost') or over('tokens')
  if too_fast or over('concurrency') or over('ids_in_flight') then
    redis.call('HSET', line, call.limiter, cjson.encode({permit = permit, since = since, asked = now}))
    local first = redis.call('ZRANGE', window, 0, 0, 'WITHSCORES')
    if too_fast and first[2] then
      pause = math.min(first[2] - now, call.period)
    end
    break
  end
  redis.call('ZADD', flying, now + call.lease, permit)
  remember(permit, now + call.transit + call.period)
  granted = granted + 1
  for _, entry in pairs(waiting) do
    since = math.max(since, entry.since + 1)
  end
  since = math.max(since, now)
end

local life = math.max(call.lease, call.transit + call.period, call.patience)
for _, key in ipairs(KEYS) do
  if redis.call('PTTL', key) < life then
    redis.call('PEXPIRE', key, life)
  end
end
return {granted, pause}
