-- The benchmark's files. A path and a body follow from a file's number, so nothing is stored.
--
-- A body is the number, then a slice of fixed noise that starts at a place set by the number.
-- It does not compress, and parts of two files do not pass for one. The `fill` example makes the
-- same paths and bodies.

local ffi = require("ffi")
ffi.cdef("int memcmp(const void *a, const void *b, size_t length);")

local LABEL_BYTES = 12
local STARTS = 65521
local FOLDERS = 256

local files = {}
local noise, slice_bytes

local function label(number)
  return string.format("%012d", number)
end

function files.prepare(noise_path, size)
  slice_bytes = size - LABEL_BYTES
  local file = assert(io.open(noise_path, "rb"))
  noise = file:read(STARTS + slice_bytes)
  file:close()
  assert(#noise == STARTS + slice_bytes, "the noise is too short for files of this size")
end

-- In folders, so that NGINX's uploads do not queue on one directory's lock.
function files.path(number)
  return string.format("/%d/%d.jpg", number % FOLDERS, number)
end

function files.body(number)
  local start = number % STARTS
  return label(number) .. noise:sub(start + 1, start + slice_bytes)
end

-- The number of the file that has exactly this body, or nil. It compares in place, because a
-- copy for each reply would slow wrk enough to hide differences between servers.
function files.recognise(body)
  if #body ~= LABEL_BYTES + slice_bytes then return nil end
  local number = tonumber(body:sub(1, LABEL_BYTES):match("^%d+$"))
  if not number then return nil end
  local got = ffi.cast("const char *", body) + LABEL_BYTES
  local expected = ffi.cast("const char *", noise) + number % STARTS
  if ffi.C.memcmp(got, expected, slice_bytes) == 0 then return number end
end

return files
