"""Doing what a command's error or warning says to do."""

import re
import shlex

import numpy
import safetensors.torch
import scipy.sparse
import torch

from support.cluster import run


def refusal(*arguments):
    done = run(*arguments)
    assert done.returncode == 1 and "panicked" not in done.stderr, done.stdout + done.stderr
    return done.stderr


def warning(*arguments):
    """The one warning of a command that succeeds."""
    done = run(*arguments)
    assert done.returncode == 0 and re.fullmatch("warning: .*\n", done.stderr), done.stderr
    return done.stderr.strip()


def flags_in(message):
    """The flags with which a message ends."""
    return shlex.split(message[message.index(" --") :])


def convert(message, **names):
    """Runs the line of Python in a message."""
    line = re.search(r"(safetensors\.torch|numpy)\.save\w*\(.*\)", message)[0]
    exec(line, {"numpy": numpy, "safetensors": safetensors, "scipy": scipy, "torch": torch} | names)
