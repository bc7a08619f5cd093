-- wrk script: reads the targets listed in a file, in turn, and checks every reply.
--
-- Arguments: `list`, whose lines are a target and the file of its body, separated by a space.

local requests, bodies, issued = {}, {}, 0

-- Globals, so that done() can fetch them from the thread.
wrong, first_wrong, after_settling, setup_cpu = 0, "", 0, 0

function init(args)
  for line in io.lines(args[1]:match("^list=(.*)$")) do
    local target, path = line:match("^(%S+) (.*)$")
    local file = assert(io.open(path, "rb"))
    requests[#requests + 1] = wrk.format("GET", target)
    bodies[file:read("*a")] = true
    file:close()
  end
  setup_cpu = os.clock()
end

function request()
  issued = issued + 1
  return requests[issued % #requests + 1]
end

function response(status, _, body)
  if status ~= 200 or not bodies[body] then
    wrong, first_wrong = wrong + 1, "status " .. status .. " with " .. #body .. " bytes"
  end
end

require("result")
