//! The Lua scripts that make an operation of several commands atomic.

use std::sync::LazyLock;

use redis::Script;

pub static APPEND_UNLESS_FULL: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local length, width = redis.call('XLEN', KEYS[1]), tonumber(ARGV[2])
         if length >= tonumber(ARGV[1]) then return 0 end
         for at = 3, #ARGV, width do
           redis.call('XADD', KEYS[1], '*', unpack(ARGV, at, at + width - 1))
         end
         return 1",
    )
});

pub static SET_IF_NEWER: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local ok, old = pcall(cjson.decode, redis.call('GET', KEYS[1]) or '')
         if ok and type(old) == 'table' and tonumber(old.epoch)
           and old.epoch >= tonumber(ARGV[1]) then return 0 end
         redis.call('SET', KEYS[1], ARGV[2])
         return 1",
    )
});

pub static ACKNOWLEDGE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "redis.call('XACK', KEYS[1], 'node', unpack(ARGV))
         local deleted = redis.call('XDEL', KEYS[1], unpack(ARGV))
         if deleted > 0 then redis.call('INCRBY', KEYS[2], deleted) end
         return deleted",
    )
});

/// Whether events have left the stream other than by being acknowledged. Needs Redis 7 to tell.
pub static AUDIT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local info, reply = {}, redis.call('XINFO', 'STREAM', KEYS[1])
         for at = 1, #reply, 2 do info[reply[at]] = reply[at + 1] end
         if not info['entries-added'] then return 0 end
         local gone = info['entries-added'] - info['length']
         if gone == tonumber(redis.call('GET', KEYS[2]) or '0') then return 0 end
         redis.call('SET', KEYS[2], string.format('%d', gone))
         return 1",
    )
});

/// Stores nothing, but is refused wherever a write or a script with two keys would be.
pub static CHECK: LazyLock<Script> =
    LazyLock::new(|| Script::new("redis.call('SET', KEYS[1], '', 'XX') return 1"));
