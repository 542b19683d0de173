"""Kills a real client at a chosen request, and keeps what it uploads."""

import collections
import threading

from .proxy import Proxy, never


class Assassin:
    """Stands between one client and server 1, and kills it once the server has a request."""

    def __init__(self, cluster):
        self.uploads, self._plan, self._struck = {}, None, threading.Event()
        #: How often each part was sent, and how many joins were.
        self.sendings, self.joins = collections.Counter(), 0
        self.view = cluster.view(
            via={1: cluster.enter_context(Proxy(cluster.ports[1], self._pass))}
        )

    def kill(self, start, step, in_round="", when=lambda: True):
        """Starts a process, which dies at its first request that has both texts, `when` it may."""
        self._struck.clear()
        self._plan = (step, in_round, when, processes := [])
        processes.append(start())
        assert self._struck.wait(120), f"no request had {step}"
        assert processes[0].wait() == -9

    async def _pass(self, request, forward):
        if "/shards/" in request.path:
            self.uploads.setdefault(request.path, set()).add(request.body)
            self.sendings[request.path] += 1
        self.joins += b'"kind":"join"' in request.body and request.path.endswith("/records")
        answer = await forward(request)
        step, in_round, when, processes = self._plan or ("", "", None, None)
        # A client that did not propose a decision only hears of it.
        seen = request.head + request.body + (answer.body if "decided" in step else b"")
        is_meant = in_round in request.path and step.encode() in seen
        if processes and is_meant and when():
            self._plan = None
            processes[0].kill()
            self._struck.set()
            await never()
        return answer
