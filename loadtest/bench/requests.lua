-- wrk's side of the benchmarks. Arguments: the kind of request, a prefix for its keys, a key for Pinion,
-- and the number of agents to spread pins over.
-- Every key is new, and as scattered as a UUID.

local kind, prefix, headers, agents
local count = 0

local function key()
  count = count + 1
  -- 36 characters, all of them legal in the base64 that etcd wants.
  return string.format("%08x%08x%s%012x", math.random(0, 2^31), math.random(0, 2^31), prefix, count)
end

local function pins(size)
  local items = {}
  for index = 1, size do
    items[index] = agents[math.random(#agents)] .. key() .. '"}'
  end
  return "/host/pinion/pins", '{"pins":[' .. table.concat(items, ",") .. "]}"
end

local kinds = {
  put = function() return "/v3/kv/put", '{"key":"' .. key() .. '","value":"Mi4wLjA="}' end,
  pin = function() return pins(1) end,
  batch = function() return pins(100) end,
  invoke = function() return "/host/pinion/invoke", '{"agent":"support@stable","input":{}}' end,
  send = function()
    headers["Idempotency-Key"] = key()
    return "/support/answer/send?delay=24h", "{}"
  end,
  call = function() return "/support/answer", "{}" end,
  run = function() return "/v1/runs", '{"workflowId":"bench"}' end,
}

function init(arguments)
  kind, prefix = kinds[arguments[1]], arguments[2]
  math.randomseed(tonumber(prefix, 16))
  headers = { ["Content-Type"] = "application/json" }
  agents = {}
  for index = 1, tonumber(arguments[4]) do
    agents[index] = '{"agent":"support' .. (index > 1 and "-" .. index - 1 or "") .. '@stable","runKey":"'
  end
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
