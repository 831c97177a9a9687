"""The control socket. It has a thread of its own, and gives the scan loop nothing but checked requests."""

import asyncio
import errno
import hashlib
import itertools
import os
import re
import shutil
import socket
import stat
import struct
import sys
import threading
from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from bms.client import MAX_REQUEST_BYTES, STOP_VERBS
from bms.control.commands import Command, Plan
from bms.control.controller import Event
from bms.errors import BmsError, InputError, RefusedError
from bms.files.sockets import short_address
from bms.service.loop import Service
from bms.service.requests import Request, prepare
from bms.service.wire_protocol import encode, encode_error, parse

MAX_CLIENTS = 64
# Replies that wait for one client, and for all together. Clients that never read must not swell the daemon.
MAX_UNREAD_BYTES, MAX_TOTAL_UNREAD_BYTES = 500_000, 1_000_000
MAX_UNANSWERED = 16
MAX_COMMANDS_IN_HAND = 8
# Each client waits this long between requests for every client that is busy, so that together they cannot hog the CPU.
_TURN_S = 0.005
_BURST = 4
# A flood of connections must not use up the descriptors that the logs and the ports need.
_ACCEPTED_AT_ONCE = 16
_STREAM_S = 0.1
# From 3.13 asyncio would look the socket up by the name that it was bound under, which for a long path has lapsed.
_LEAVE_THE_FILE: dict[str, Any] = {"cleanup_socket": False} if sys.version_info >= (3, 13) else {}

_Reply = Callable[[], Awaitable[bytes]]


class Owner(Protocol):
    """The process around the service. Every reply carries `bench`."""

    bench: dict[str, Any]

    def status(self) -> dict[str, Any]: ...

    def test_alert(self) -> None: ...


def memory_path(state_dir: Path, pack: str) -> Path:
    """Where a named pack's memory is kept. Any name makes a plain file name, and no two make the same."""
    name = re.sub(r"[^A-Za-z0-9_-]", "_", pack)
    if name != pack:
        name += "." + hashlib.sha256(pack.encode(errors="replace")).hexdigest()[:16]
    return state_dir / "packs" / f"{name}.json"


def listen(path: Path, group: str | None) -> socket.socket:
    """Bind the socket for its owner and group alone. The caller holds the bench's lock, so an old socket is dead."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and stat.S_ISSOCK(path.stat().st_mode):
            path.unlink()
        with short_address(path) as address:
            listener.bind(address)
        path.chmod(0o660)
        if group:
            shutil.chown(path, group=group)
        # Nobody can connect before this.
        listener.listen(socket.SOMAXCONN)
    except (OSError, LookupError) as error:
        listener.close()
        # Unlike a full disk, a wrong path or group will be just as wrong after a restart.
        passing = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO)
        raise (RefusedError if passing else InputError)(f"service.socket: cannot listen at {path}: {error}") from error
    return listener


def _unread_bytes(writer: asyncio.StreamWriter) -> int:
    return writer.transport.get_write_buffer_size()


class _Link(asyncio.StreamReaderProtocol):
    """However a connection ends, what had arrived on it can still be read. asyncio would discard that."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = transport.get_extra_info("socket")
        super().connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        with suppress(OSError):
            if data := os.read(self._socket.fileno(), MAX_UNREAD_BYTES):
                self.data_received(data)
        super().connection_lost(None)


class Server:
    """Serves `listener` until `close`."""

    def __init__(self, service: Service, owner: Owner, listener: socket.socket) -> None:
        self._service, self._owner = service, owner
        self._clients: dict[asyncio.StreamWriter, None] = {}  # The one silent for longest comes first.
        self._streams: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self._events: deque[tuple[int, Event]] = deque(maxlen=200)
        self._heard = self._in_hand = self._busy = 0
        self._loop = asyncio.new_event_loop()
        service.keeper.listeners.append(self._hear)
        serving = self._loop.create_unix_server(
            lambda: _Link(asyncio.StreamReader(MAX_REQUEST_BYTES), self._serve),
            sock=listener,
            backlog=_ACCEPTED_AT_ONCE,
            **_LEAVE_THE_FILE,
        )
        self._server = self._loop.run_until_complete(serving)
        # asyncio took that number for the kernel's queue too, where waiting costs no descriptor.
        listener.listen(socket.SOMAXCONN)
        self._thread = threading.Thread(target=self._loop.run_forever, name="socket", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Hang up on everyone."""
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(self._hang_up(), self._loop).result(1.0)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(1.0)
        if not self._thread.is_alive():
            self._loop.close()

    async def _hang_up(self) -> None:
        self._server.close()
        await asyncio.sleep(2 * _STREAM_S)  # so that subscribers hear how the daemon ended
        for writer in self._clients:
            writer.transport.abort()
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others, timeout=0.5)

    def _hear(self, event: Event) -> None:
        if event["event"] != "wire":
            self._heard += 1
            self._events.append((self._heard, event))

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= MAX_CLIENTS:
            # The newcomer may bring an emergency stop, so it is never the one turned away.
            self._drop(next(iter(self._clients)), "busy", f"over {MAX_CLIENTS} clients; the longest silent is dropped")
        self._clients[writer] = None
        replies: asyncio.Queue[_Reply | None] = asyncio.Queue(MAX_UNANSWERED)
        answering = asyncio.create_task(self._answer(replies, writer))
        try:
            credentials = writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
            _, uid, _ = struct.unpack("iII", credentials)
            unread = await self._read(reader, writer, replies, uid)
            if writer.is_closing():
                self._obey_stops(unread + await reader.read(), uid)
            else:
                # A client such as socat closes its sending side and then waits for the answers.
                await replies.put(None)
                await answering
                await self._streams.get(writer, answering)
        except OSError:
            pass
        finally:
            answering.cancel()
            self._streams.pop(writer, answering).cancel()
            self._clients.pop(writer, None)
            writer.close()
            self._loop.call_later(2.0, writer.transport.abort)

    async def _read(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        replies: asyncio.Queue[_Reply | None],
        uid: int,
    ) -> bytes:
        """Dispatch lines until the client has finished, gone or been dropped. Returns a line that came too late."""
        try:
            for count in itertools.count(1):
                line = await reader.readline()
                if not line or writer.is_closing():
                    return line
                self._clients[writer] = self._clients.pop(writer)
                if line.strip():
                    replies.put_nowait(self._dispatch(line, uid, writer))
                if count >= _BURST:
                    self._busy += 1
                    await asyncio.sleep(_TURN_S * self._busy)
                    self._busy -= 1
        except asyncio.QueueFull:
            self._drop(writer, "busy", f"over {MAX_UNANSWERED} requests await their answers")
        except ValueError:
            self._drop(writer, "too-long", f"a line may have {MAX_REQUEST_BYTES} bytes at most")
        return b""

    def _obey_stops(self, unread: bytes, uid: int) -> None:
        """Nobody is left to answer, but a stop that was sent still counts."""
        orders = (parse(line, "").content for line in unread.splitlines() if b"stop" in line or b"pause" in line)
        for order in {order.verb: order for order in orders if isinstance(order, Command)}.values():
            if order.verb in STOP_VERBS:
                self._submit(Request(order, uid))

    def _dispatch(self, line: bytes, uid: int, writer: asyncio.StreamWriter) -> _Reply:
        """Act at once, so that a stop never waits behind an earlier request. The replies still go out in order."""
        tag, content, expires_unix_s = parse(line, self._service.config.charge.strategy)
        if isinstance(content, InputError):
            # Raising it would tie the connection's buffers into a cycle, which only the collector frees.
            refusal = self._error(tag, "invalid", str(content))
            return lambda: asyncio.sleep(0, refusal)
        if content == "continue":
            try:
                content = self._service.keeper.continuation()
            except RefusedError as error:
                refusal = self._error(tag, "refused", str(error))
                return lambda: asyncio.sleep(0, refusal)
        outcome: Awaitable[None] | None = None
        if isinstance(content, Command | Plan):
            request = Request(content, uid, expires_unix_s=expires_unix_s)
            if self._in_hand >= MAX_COMMANDS_IN_HAND and request.verb not in STOP_VERBS:
                return lambda: asyncio.sleep(0, self._error(tag, "busy", "too many commands are waiting; try again"))
            outcome = self._submit(request)
        elif content == "test-alert":
            outcome = self._test_alert(uid)

        async def reply() -> bytes:
            try:
                if outcome:
                    await asyncio.shield(outcome)
            except BmsError as error:
                return self._error(tag, "invalid" if isinstance(error, InputError) else "refused", str(error))
            if content == "subscribe" and writer not in self._streams:
                self._streams[writer] = asyncio.create_task(self._stream(writer, self._heard))
            return encode(tag, ok=True, bench=self._owner.bench, status=self._owner.status())

        return reply

    def _error(self, tag: str | int | None, code: str, message: str) -> bytes:
        return encode_error(tag, code, message, bench=self._owner.bench)

    def _test_alert(self, uid: int) -> asyncio.Future[None]:
        def work() -> None:
            try:
                self._owner.test_alert()
                done.set_result(None)
            except BmsError as error:
                done.set_exception(error)

        done: Future[None] = Future()
        self._service.post("test-alert", message=f"uid {uid} asked for a test alert")
        threading.Thread(target=work, name="test-alert", daemon=True).start()
        outcome = asyncio.wrap_future(done)
        outcome.add_done_callback(asyncio.Future.exception)
        return outcome

    def _submit(self, request: Request) -> asyncio.Future[None]:
        def settled(future: asyncio.Future[None]) -> None:
            self._in_hand -= 1
            future.exception()  # The client may have gone, and then nobody else collects it.

        if isinstance(request.order, Plan):
            threading.Thread(target=self._prepare, args=(request, request.order), name="prepare", daemon=True).start()
        self._in_hand += 1
        outcome = asyncio.wrap_future(request.done)
        outcome.add_done_callback(settled)
        self._service.submit(request)
        return outcome

    def _prepare(self, request: Request, plan: Plan) -> None:
        config = self._service.config
        memory = memory_path(config.service.state_dir, config.pack.name)
        try:
            request.prepared.set_result(prepare(plan, self._service.settings, config.charge.weights, memory))
        except BmsError as error:
            request.prepared.set_exception(error)
        except Exception as error:  # noqa: BLE001 - the operator must hear of it, and nothing has started
            request.prepared.set_exception(RefusedError(f"the strategy could not be built: {error!r}"))

    async def _answer(self, replies: asyncio.Queue[_Reply | None], writer: asyncio.StreamWriter) -> None:
        while reply := await replies.get():
            self._send(writer, await reply())

    async def _stream(self, writer: asyncio.StreamWriter, seen: int) -> None:
        shown, shown_s = self._service.snapshot, self._loop.time()
        while not writer.is_closing():
            await asyncio.sleep(_STREAM_S)
            for number, event in self._events.copy():
                if number > seen:
                    seen = number
                    self._send(writer, encode(event=event))
            # Also when the loop is stuck, so that the readings are seen to age.
            if self._service.snapshot is not shown or self._loop.time() - shown_s > 1.5:
                shown, shown_s = self._service.snapshot, self._loop.time()
                self._send(writer, encode(status=self._owner.status()))

    def _send(self, writer: asyncio.StreamWriter, line: bytes) -> None:
        if _unread_bytes(writer):
            furthest_behind = max([writer, *self._clients], key=_unread_bytes)
            total_bytes = sum(map(_unread_bytes, self._clients))
            if _unread_bytes(furthest_behind) > MAX_UNREAD_BYTES or total_bytes > MAX_TOTAL_UNREAD_BYTES:
                self._clients.pop(furthest_behind, None)
                furthest_behind.transport.abort()
        if not writer.is_closing():
            writer.write(line)

    def _drop(self, writer: asyncio.StreamWriter, code: str, message: str) -> None:
        self._send(writer, self._error(None, code, message))
        self._clients.pop(writer, None)
        writer.transport.abort()
