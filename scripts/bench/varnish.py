"""Varnish, caching in memory in front of an origin."""

from collections.abc import Mapping
from string import Template

from .client import is_listening
from .process import Cores, Process, program
from .run import wait_until
from .sandbox import Sandbox

VCL = Template("""vcl 4.1;
backend origin { .host = "127.0.0.1"; .port = "$port"; }
sub vcl_recv { return (hash); }
sub vcl_backend_response { set beresp.ttl = 1d; return (deliver); }
""")
# What a hit writes to the shared-memory log, which is Varnish's access log.
UNLOGGED = (
    *("Begin", "End", "Link", "Timestamp", "Hit", "Filters", "VCL_call", "VCL_return", "VCL_use"),
    *("ReqStart", "ReqMethod", "ReqURL", "ReqProtocol", "ReqHeader", "ReqUnset", "ReqAcct"),
    *("RespProtocol", "RespStatus", "RespReason", "RespHeader", "RespUnset"),
)


class Varnish:
    def __init__(self, sandbox: Sandbox, origin_port: int, cache_bytes: int) -> None:
        self.name = "Varnish"
        self.port = sandbox.free_port()
        self.folder = sandbox.folder("varnish")
        self.upload_headers: Mapping[str, str] = {}
        self.copies: int | None = None
        self.processes: dict[str, Process] = {}
        self._sandbox = sandbox
        self._origin_port = origin_port
        self._cache_bytes = cache_bytes

    def start(self, cores: Cores) -> None:
        vcl = self.folder / "bench.vcl"
        vcl.write_text(VCL.substitute(port=self._origin_port))
        # With no jail, because Varnish's own user cannot enter the sandbox.
        command = [program("varnishd"), "-j", "none", "-F", "-T", "none", "-f", str(vcl)]
        command += ["-a", f"127.0.0.1:{self.port}", "-n", str(self.folder / "work")]
        command += ["-s", f"malloc,{self._cache_bytes}"]
        # Threads for every connection from the start, so that no request waits for one.
        command += ["-p", f"thread_pools={min(2, len(cores))}", "-p", "thread_pool_min=200"]
        command += ["-p", "vsl_mask=" + ",".join(f"-{tag}" for tag in UNLOGGED)]
        process = self._sandbox.spawn("varnish", command, cores, orphan_signal="TERM")
        self.processes["varnish"] = process

        def listening() -> bool:
            process.check_alive()
            return is_listening(self.port)

        wait_until("Varnish to listen", listening)

    def stop(self) -> None:
        while self.processes:
            self.processes.popitem()[1].stop()
