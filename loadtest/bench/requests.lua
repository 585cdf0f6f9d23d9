-- wrk's side of the benchmarks. Arguments: the kind of request, a prefix for its keys, a key for Pinion,
-- and the number of agents to spread pins over.
-- Every key is new, and as scattered as a UUID.

local kind, prefix, headers, agents
local count = 0

-- 36 characters, all of them legal in the base64 that etcd wants.
local KEY = "%08x%08x%s%012x"
-- A pin is made in one step, and no name is kept: wrk shares the cores, and must not cost more with many agents.
local FIRST_AGENT = '{"runKey":"' .. KEY .. '","agent":"support@stable"}'
local OTHER_AGENT = '{"runKey":"' .. KEY .. '","agent":"support-%d@stable"}'

local function with_key(format, agent)
  count = count + 1
  return string.format(format, math.random(0, 2^31), math.random(0, 2^31), prefix, count, agent)
end

local function key()
  return with_key(KEY)
end

local function pins(size)
  local items = {}
  for index = 1, size do
    local agent = math.random(agents) - 1
    items[index] = with_key(agent == 0 and FIRST_AGENT or OTHER_AGENT, agent)
  end
  return "/host/pinion/pins", '{"pins":[' .. table.concat(items, ",") .. "]}"
end

local PACKED = "\130\166runKey\217\036" .. KEY .. "\165agent\174support@stable"

local function packed_pins()
  local items = {}
  for index = 1, 100 do
    items[index] = with_key(PACKED)
  end
  headers["Content-Type"] = "application/msgpack"
  return "/host/pinion/pins", "\129\164pins\220\000\100" .. table.concat(items)
end

local kinds = {
  put = function() return "/v3/kv/put", '{"key":"' .. key() .. '","value":"Mi4wLjA="}' end,
  pin = function() return pins(1) end,
  batch = function() return pins(100) end,
  packed = packed_pins,
  bulk = function() return pins(10000) end,
  invoke = function() return "/host/pinion/invoke", '{"agent":"support@stable","input":{}}' end,
  send = function()
    headers["Idempotency-Key"] = key()
    return "/support/answer/send?delay=24h", "{}"
  end,
  call = function() return "/support/answer", "{}" end,
  chat = function() return wrk.path, '{"model":"bench","messages":[{"role":"user","content":"Hello"}]}' end,
  run = function() return "/v1/runs", '{"workflowId":"bench"}' end,
}

function init(arguments)
  kind, prefix = kinds[arguments[1]], arguments[2]
  math.randomseed(tonumber(prefix, 16))
  headers = { ["Content-Type"] = "application/json" }
  agents = tonumber(arguments[4])
  if not ({ put = true, send = true, call = true })[arguments[1]] then
    headers["Authorization"] = "Bearer " .. arguments[3]
  end
end

function request()
  local path, body = kind()
  return wrk.format("POST", path, headers, body)
end

function done(summary, latency)
  print(string.format("%d %d %d %d", summary.requests, summary.errors.status, summary.duration, latency:percentile(99)))
end
