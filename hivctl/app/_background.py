"""Work that must not hold up a page: questions for a worker process, and long commands."""

import subprocess
import sys
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from loky import BrokenProcessPool

from hivctl.base import HivctlWarning, InputError, SolverError, digest, worker_process

_ANSWERS_KEPT = 300
_ERROR = "Error: "
# A command that ends with status 3 has written its result, which is not trusted.
_FINISHED = (0, 3)


@dataclass(frozen=True)
class Question:
    """A function and its arguments, which are plain data."""

    function: Callable[..., Any]
    arguments: dict[str, Any]

    @property
    def key(self) -> str:
        return digest([self.function.__name__, self.arguments])


@dataclass(frozen=True)
class Answer:
    """What a question's function returned, or else its `error`."""

    value: Any = None
    error: str = ""
    warnings: list[str] = field(default_factory=list)


class Worker:
    """Answers questions in a process of its own, which keeps its planner from one to the next.

    An answer is stored under its question, so that it can never be shown for another.
    """

    def __init__(self) -> None:
        self._answers: OrderedDict[str, Answer] = OrderedDict()
        self._wanted: list[Question] = []
        self._changed = threading.Condition()
        self._process = worker_process()
        threading.Thread(target=self._work, daemon=True).start()

    def ask(self, questions: Sequence[Question]) -> list[Answer | None]:
        """The answers so far. The rest take the place of any earlier questions that have not been started."""
        with self._changed:
            answers = [self._answers.get(each.key) for each in questions]
            if None in answers:
                self._wanted = [each for each, answer in zip(questions, answers, strict=True) if answer is None]
                self._changed.notify()
            return answers

    def remember(self, question: Question, answer: Answer) -> None:
        with self._changed:
            self._answers[question.key] = answer
            if len(self._answers) > _ANSWERS_KEPT:
                self._answers.popitem(last=False)

    def cancel(self) -> None:
        """Drop the question in hand. The next one has to set its planner up again."""
        with self._changed:
            self._wanted = []
            process = self._process
            self._process = worker_process()
        process.shutdown(wait=False, kill_workers=True)

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._wanted)
                question = self._wanted.pop(0)
                if question.key in self._answers:
                    continue
                process = self._process
                future = process.submit(_answer, question)
            try:
                self.remember(question, future.result())
            except Exception as error:
                if process is self._process:
                    self._fail(question, error)

    def _fail(self, question: Question, error: Exception) -> None:
        if isinstance(error, BrokenProcessPool):
            self.cancel()
        reason = f"The calculation stopped ({type(error).__name__}: {error}). Change a setting, or restart the app."
        self.remember(question, Answer(error=reason))


def _answer(question: Question) -> Answer:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HivctlWarning)
        try:
            value = question.function(**question.arguments)
        except (InputError, SolverError) as error:
            return Answer(error=str(error))
    said = (str(each.message) for each in caught if each.category is HivctlWarning)
    return Answer(value, warnings=list(dict.fromkeys(said)))


class Command:
    """A hivctl command, run as it would be in a terminal. `progress` is its latest line."""

    def __init__(self, arguments: Sequence[str], folder: Path) -> None:
        self.progress = "starting"
        self.error = ""
        self.running = True
        self._cancelled = False
        # With -P, Python imports nothing from the folder, which holds users' files.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-X", "utf8", "-m", "hivctl", *arguments],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
        )
        self._reader = threading.Thread(target=self._read, args=[self._process.stderr], daemon=True)
        self._reader.start()
        threading.Thread(target=self._wait, daemon=True).start()

    def cancel(self) -> None:
        self._cancelled = True
        self._process.terminate()
        self._process.wait()
        self.running = False

    def _read(self, lines: IO[str]) -> None:
        with lines:
            for line in map(str.strip, lines):
                if line.startswith(_ERROR):
                    self.error = line.removeprefix(_ERROR)
                elif line and not line.startswith("Warning: "):
                    self.progress = line

    def _wait(self) -> None:
        status = self._process.wait()
        # The command's own workers may hold its output open for a while after it.
        self._reader.join(timeout=2)
        if status not in _FINISHED and not (self.error or self._cancelled):
            self.error = f"It stopped with status {status}: {self.progress}"
        self.running = False
