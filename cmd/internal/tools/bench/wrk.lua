-- Has wrk send a file's requests in turn. A line is a method, a path, and a body in hexadecimal.
-- The arguments are the file, and the number of requests to pass over at first.
local requests, turn = {}, 0

function init(args)
  for line in io.lines(args[1]) do
    local method, path, hex = line:match("^(%S+) (%S+) (%x*)$")
    local headers, body = {}, nil
    if hex ~= "" then
      headers["Content-Type"] = "application/ocsp-request"
      body = hex:gsub("..", function(pair) return string.char(tonumber(pair, 16)) end)
    end
    requests[#requests + 1] = wrk.format(method, path, headers, body)
  end
  turn = tonumber(args[2])
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary)
  print(string.format("replies: %d microseconds: %d bytes: %d refused: %d",
    summary.requests, summary.duration, summary.bytes, summary.errors.status))
end
