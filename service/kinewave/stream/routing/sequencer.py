"""Which of the operators' actions count. That follows from their order in the log alone."""

import msgspec

from kinewave.stream.backends.protocols import Entry
from kinewave.stream.formats.actions import Commit, Mark

ANSWERS_KEPT_S = 86_400
MOST_ANSWERS = 10_000
_MOST_ANSWER_BYTES = 32 * 2**20  # of all together


class Sequencer(msgspec.Struct):
    number: int = 0  # of the last action that counted
    uncommitted: list[tuple[Mark, Entry]] = []
    answers: dict[str, tuple[float, int]] = {}  # by key: when each was kept, and its size

    def hold(self, mark: Mark, part: Entry) -> None:
        if mark.number > self.number:
            self.uncommitted.append((mark, part))

    def commit(self, commit: Commit, received_s: float) -> list[Entry] | None:
        """The action's parts, if it counts. A number may be skipped, as after lost messages."""
        # Kafka's producer may deliver a message twice.
        parts = {x.part: y for x, y in self.uncommitted if x.action_id == commit.action_id}
        if commit.number <= self.number or len(parts) != commit.parts:
            return None
        self.number = commit.number
        self.uncommitted = [x for x in self.uncommitted if x[0].number > self.number]
        if answer := commit.answer:
            self.answers.pop(answer.key, None)
            self.answers[answer.key] = received_s, len(answer.compressed_body or b"")
        return [parts[index]._replace(received_s=received_s) for index in sorted(parts)]

    def has_answer(self, key: str, now_s: float) -> bool:
        return key in self.answers and now_s - self.answers[key][0] <= ANSWERS_KEPT_S

    def forget_answers(self, now_s: float) -> list[str]:
        """Drop the oldest beyond the limits, and give their keys."""
        size, forgotten = sum(size for _, size in self.answers.values()), []
        for key in list(self.answers):
            has_room = len(self.answers) <= MOST_ANSWERS and size <= _MOST_ANSWER_BYTES
            if has_room and self.has_answer(key, now_s):
                break
            size -= self.answers.pop(key)[1]
            forgotten.append(key)
        return forgotten
