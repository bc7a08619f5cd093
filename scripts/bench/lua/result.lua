-- Prints a run's figures as JSON, from the globals that the calling script keeps.

local worker

function setup(thread)
  worker = thread
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format(
    'RESULT {"requests": %d, "bytes": %.0f, "microseconds": %d, "p50": %d, "p99": %d, '
      .. '"socket_errors": %d, "timeouts": %d, "refusals": %d, "after_settling": %d, '
      .. '"setup_cpu": %f, "wrong": %d, "first_wrong": "%s"}\n',
    summary.requests, summary.bytes, summary.duration, latency:percentile(50),
    latency:percentile(99), errors.connect + errors.read + errors.write, errors.timeout,
    errors.status, worker:get("after_settling"), worker:get("setup_cpu"), worker:get("wrong"),
    (worker:get("first_wrong"):gsub("[^%w:,./-]+", " "))))
end
