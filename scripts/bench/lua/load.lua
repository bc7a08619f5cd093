-- wrk script: reads or uploads numbered files, and checks the replies.
--
-- Arguments, each as NAME=VALUE, where 0 turns one off:
--   first, count, size  the files to read
--   noise         the path of the noise that their bodies are cut from
--   order         "random" and "zipf" (s = 1) draw from them; "once" takes them in turn, and
--                 "scattered" takes each once, far from the last
--   check         hand every reply to response(). That costs wrk more than a fast server spends on
--                 the reply. Without it wrk only counts bytes, and statuses from 400 up
--   requests      stop after exactly this many, not when wrk's time is up
--   rate          requests a second, over all connections
--   settle        seconds at the start whose replies are not counted
--   upload_every  every Nth request is an upload
--   upload_from   the first upload's number
--   upload_step   how far apart the numbers of two uploads are
--   upload_wrap   uploads start again from file 0 at this number, so they may overwrite
--   copies        the Thumbring-Copies that an upload must report
--   signed        a file of S3 request heads, one for each of the files, each ended by a NUL.
--                 The requests are then all reads, or all uploads
-- It keeps its books in one Lua state, so wrk must run one thread.

local files = require("files")
local ffi = require("ffi")
ffi.cdef([[
  int kill(int pid, int signal);
  int getpid(void);
  struct moment { long seconds, nanoseconds; };
  int clock_gettime(int clock, struct moment *now);
]])

local SIGINT = 2
local CLOCK_MONOTONIC = 1
local NEVER_MS = 24 * 3600 * 1000
-- A prime, so that its multiples reach every file of a smaller set.
local STRIDE = 15485863

local load = {}
local read_head, upload_head, zipf_sums, began_ms, settled_ms, is_settled, signed_heads
local granted, issued, answered, uploads_sent, uploads_answered = 0, 0, 0, 0, 0
-- wrk does not say which request a reply answers, so a body must be of some file in flight.
local in_flight = {}

-- Globals, so that done() can fetch them from the thread.
wrong, first_wrong, after_settling, setup_cpu = 0, "", 0, 0

local moment = ffi.new("struct moment")

local function now_ms()
  ffi.C.clock_gettime(CLOCK_MONOTONIC, moment)
  return tonumber(moment.seconds) * 1e3 + tonumber(moment.nanoseconds) / 1e6
end

-- wrk has no request limit. Parking each connection once all requests are handed out gives one,
-- and leaves no request unanswered at the end. Nor has it a rate, so each request waits for its
-- place in a fixed timetable, which a slow reply does not shift.
local function wait_for_turn()
  if load.requests > 0 and granted == load.requests then return NEVER_MS end
  granted = granted + 1
  if load.rate == 0 then return 0 end
  local now = now_ms()
  began_ms = began_ms or now
  return math.max(0, math.ceil(began_ms + granted * 1e3 / load.rate - now))
end

local function prepare_zipf()
  zipf_sums = ffi.new("double[?]", load.count)
  local sum = 0
  for rank = 1, load.count do
    sum = sum + 1 / rank
    zipf_sums[rank - 1] = sum
  end
end

local function draw_zipf()
  local low, high = 0, load.count - 1
  local drawn = math.random() * zipf_sums[high]
  while low < high do
    local middle = math.floor((low + high) / 2)
    if zipf_sums[middle] < drawn then low = middle + 1 else high = middle end
  end
  return low
end

local function read_signed_heads()
  local file, number = assert(io.open(load.signed, "rb")), load.first
  signed_heads = {}
  for head in file:read("*a"):gmatch("%Z+") do
    signed_heads[number], number = head, number + 1
  end
  file:close()
end

function init(args)
  for _, argument in ipairs(args) do
    local name, value = argument:match("^(.-)=(.*)$")
    load[name] = tonumber(value) or value
  end
  files.prepare(load.noise, load.size)
  if load.order == "zipf" then prepare_zipf() end
  if load.signed ~= 0 then read_signed_heads() end
  -- Or every round would draw the same files in the same order.
  math.randomseed(ffi.C.getpid())
  local head = " HTTP/1.1\r\n"
  for name, value in pairs(wrk.headers) do head = head .. name .. ": " .. value .. "\r\n" end
  read_head = " HTTP/1.1\r\nHost: " .. wrk.headers["Host"] .. "\r\n\r\n"
  upload_head = head .. "Content-Length: " .. load.size .. "\r\n\r\n"
  if load.requests > 0 or load.rate > 0 then delay = wait_for_turn end
  if load.check == 0 then response = nil end
  -- Each body is a new string, so by default every few replies would set off a whole collection.
  collectgarbage()
  collectgarbage("setpause", 400)
  setup_cpu, settled_ms = os.clock(), now_ms() + load.settle * 1e3
  io.write("STARTED\n")
  io.flush()
end

local function next_upload()
  local number = load.upload_from + uploads_sent * load.upload_step
  if load.upload_wrap > 0 then number = number % load.upload_wrap end
  uploads_sent = uploads_sent + 1
  if signed_heads then return signed_heads[number] .. files.body(number) end
  return "PUT " .. files.path(number) .. upload_head .. files.body(number)
end

local function next_read()
  local number = load.first
  if load.order == "random" then
    number = number + math.random(load.count) - 1
  elseif load.order == "zipf" then
    number = number + draw_zipf()
  elseif load.order == "scattered" then
    number = number + issued * STRIDE % load.count
  else
    number = number + issued - 1
  end
  if response then in_flight[number] = (in_flight[number] or 0) + 1 end
  if signed_heads then return signed_heads[number] end
  return "GET " .. files.path(number) .. read_head
end

function request()
  -- wrk makes one trial call, which is never sent, before any connection is granted a turn.
  if delay and granted == 0 then return "GET /" .. read_head end
  issued = issued + 1
  -- A connection asks again as soon as it is answered, so this counts replies too.
  if load.settle > 0 then
    is_settled = is_settled or now_ms() >= settled_ms
    if is_settled then after_settling = after_settling + 1 end
  end
  if load.upload_every > 0 and issued % load.upload_every == 0 then return next_upload() end
  return next_read()
end

local function fault_in_read(body)
  local number = files.recognise(body)
  if not number then return "a wrong body of " .. #body .. " bytes" end
  local waiting = in_flight[number]
  if not waiting then return "the body of file " .. number .. ", which was not asked for" end
  in_flight[number] = waiting > 1 and waiting - 1 or nil
end

local function fault_in_upload(headers)
  uploads_answered = uploads_answered + 1
  if uploads_answered > uploads_sent then return "an upload's status, to a read" end
  local made = headers["Thumbring-Copies"] or headers["thumbring-copies"]
  if load.copies > 0 and tonumber(made) ~= load.copies then
    return "Thumbring-Copies: " .. tostring(made)
  end
end

function response(status, headers, body)
  local fault
  if status == 200 and signed_heads and load.upload_every > 0 then
    fault = fault_in_upload(headers)
  elseif status == 200 then
    fault = fault_in_read(body)
  elseif status == 201 or (status == 204 and load.upload_wrap > 0) then
    fault = fault_in_upload(headers)
  else
    fault = "status " .. status .. " " .. body:sub(1, 200)
  end
  if fault then
    if wrong == 0 then first_wrong = fault end
    wrong = wrong + 1
  end
  answered = answered + 1
  if fault or answered == load.requests then
    wrk.thread:stop()
    -- The main thread sleeps out the whole duration unless it is interrupted.
    ffi.C.kill(ffi.C.getpid(), SIGINT)
  end
end

require("result")
