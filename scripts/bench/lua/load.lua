-- wrk script: reads or uploads numbered files, and checks every reply.
--
-- Arguments: METHOD ORDER FIRST COUNT SIZE COPIES
--   ORDER   "random" draws from the files until wrk's time is up; "once" sends each exactly once
--   COPIES  the Thumbring-Copies that an upload must report, or "any"
-- It keeps its books in one Lua state, so wrk must run one thread.

local files = require("files")
local ffi = require("ffi")
ffi.cdef("int kill(int pid, int signal); int getpid(void);")

local SIGINT = 2
local NEVER_MS = 24 * 3600 * 1000

local method, order, first, count, size, copies
local head
local granted, issued, answered = 0, 0, 0
-- wrk does not say which request a reply answers, so a body must be of some file in flight.
local in_flight = {}

-- Globals, so that done() can fetch them from the thread.
wrong, first_wrong = 0, ""

-- wrk has no request limit. Parking each connection once all files are handed out gives one,
-- and leaves no request unanswered at the end.
local function park_when_all_are_sent()
  if granted == count then return NEVER_MS end
  granted = granted + 1
  return 0
end

function init(args)
  method, order, copies = args[1], args[2], args[6]
  first, count, size = tonumber(args[3]), tonumber(args[4]), tonumber(args[5])
  files.prepare(size)
  -- Or every round would draw the same files in the same order.
  math.randomseed(ffi.C.getpid())
  if method == "PUT" then wrk.headers["Content-Length"] = size end
  head = " HTTP/1.1\r\n"
  for name, value in pairs(wrk.headers) do head = head .. name .. ": " .. value .. "\r\n" end
  head = head .. "\r\n"
  if order == "once" then delay = park_when_all_are_sent end
end

local function next_number()
  if order == "random" then return first + math.random(count) - 1 end
  -- wrk makes one trial call, which is never sent, before any connection is granted a file.
  if granted == 0 then return first end
  issued = issued + 1
  return first + issued - 1
end

function request()
  local number = next_number()
  if method == "PUT" then return "PUT " .. files.path(number) .. head .. files.body(number) end
  in_flight[number] = (in_flight[number] or 0) + 1
  return "GET " .. files.path(number) .. head
end

local function fault_in_read(status, body)
  if status ~= 200 then return "status " .. status .. " " .. body:sub(1, 200) end
  local number = files.recognise(body)
  if not number then return "a wrong body of " .. #body .. " bytes" end
  local waiting = in_flight[number]
  if not waiting then return "the body of file " .. number .. ", which was not asked for" end
  in_flight[number] = waiting > 1 and waiting - 1 or nil
end

local function fault_in_upload(status, headers, body)
  if status ~= 201 then return "status " .. status .. " " .. body:sub(1, 200) end
  local made = headers["Thumbring-Copies"] or headers["thumbring-copies"]
  if copies ~= "any" and made ~= copies then return "Thumbring-Copies: " .. tostring(made) end
end

function response(status, headers, body)
  local fault
  if method == "PUT" then
    fault = fault_in_upload(status, headers, body)
  else
    fault = fault_in_read(status, body)
  end
  if fault then
    if wrong == 0 then first_wrong = fault end
    wrong = wrong + 1
  end
  answered = answered + 1
  if fault or (order == "once" and answered == count) then
    wrk.thread:stop()
    -- The main thread sleeps out the whole duration unless it is interrupted.
    ffi.C.kill(ffi.C.getpid(), SIGINT)
  end
end

local worker

function setup(thread)
  worker = thread
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format(
    'RESULT {"requests": %d, "microseconds": %d, "p50": %d, "p99": %d, "socket_errors": %d, '
      .. '"timeouts": %d, "wrong": %d, "first_wrong": "%s"}\n',
    summary.requests, summary.duration, latency:percentile(50), latency:percentile(99),
    errors.connect + errors.read + errors.write, errors.timeout, worker:get("wrong"),
    (worker:get("first_wrong"):gsub("[^%w:,./-]+", " "))))
end
