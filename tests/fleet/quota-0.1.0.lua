-- The script of release 0.1.0, which may share a quota with this one. Never rewrite it.
local flying, window, totals, line = unpack(KEYS)
local call = cjson.decode(ARGV[1])
local caps = call.caps
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function size(permit)
  return string.match(permit, ' (%S+) (%S+)$')
end

local function forget(permit)
  if redis.call('ZREM', window, permit) == 1 then
    local ids, cost = size(permit)
    redis.call('HINCRBY', totals, 'ids', '-' .. ids)
    redis.call('HINCRBYFLOAT', totals, 'cost', '-' .. cost)
  end
end

for _, permit in ipairs(call.unsent) do
  redis.call('ZREM', flying, permit)
  forget(permit)
end
for _, permit in ipairs(call.sent) do
  redis.call('ZREM', flying, permit)
  redis.call('ZADD', window, 'XX', 'LT', now + call.period, permit)
end
for _, permit in ipairs(call.held) do
  redis.call('ZADD', flying, now + call.lease, permit)
end
redis.call('ZREMRANGEBYSCORE', flying, '-inf', now)
for _, permit in ipairs(redis.call('ZRANGEBYSCORE', window, '-inf', now)) do
  forget(permit)
end

local used = {concurrency = 0, ids_in_flight = 0, requests = redis.call('ZCARD', window)}
if used.requests == 0 then
  redis.call('DEL', totals)
end
used.ids = tonumber(redis.call('HGET', totals, 'ids') or 0)
used.cost = tonumber(redis.call('HGET', totals, 'cost') or 0)
for _, permit in ipairs(redis.call('ZRANGE', flying, 0, -1)) do
  used.concurrency = used.concurrency + 1
  used.ids_in_flight = used.ids_in_flight + size(permit)
end

local function count(permit)
  local ids, cost = size(permit)
  used.concurrency, used.ids_in_flight = used.concurrency + 1, used.ids_in_flight + ids
  used.requests, used.ids, used.cost = used.requests + 1, used.ids + ids, used.cost + cost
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
local since = waiting[call.meter] and waiting[call.meter].since or now + 1
waiting[call.meter] = nil
redis.call('HDEL', line, call.meter)

local granted, pause = 0, 0
for _, permit in ipairs(call.wanted) do
  for meter, entry in pairs(waiting) do
    if entry.since < since or (entry.since == since and meter < call.meter) then
      count(entry.permit)
      waiting[meter] = nil
    end
  end
  count(permit)
  local too_fast = over('requests') or over('ids') or over('cost')
  if too_fast or over('concurrency') or over('ids_in_flight') then
    redis.call('HSET', line, call.meter, cjson.encode({permit = permit, since = since, asked = now}))
    local first = redis.call('ZRANGE', window, 0, 0, 'WITHSCORES')
    if too_fast and first[2] then
      pause = math.min(first[2] - now, call.period)
    end
    break
  end
  local ids, cost = size(permit)
  redis.call('ZADD', flying, now + call.lease, permit)
  redis.call('ZADD', window, now + call.transit + call.period, permit)
  redis.call('HINCRBY', totals, 'ids', ids)
  redis.call('HINCRBYFLOAT', totals, 'cost', cost)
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
