"""What one person has open on the Viability tab, and what their clicks do to it."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

from diffpop.app._draft import Draft
from diffpop.app._fields import RUN, TABS, Key, Part, home_of
from diffpop.app._form import Layout, order_of_events, tab_of
from diffpop.app._jobs import Outcome
from diffpop.app._results import MEASURES, VIEWS, Request
from diffpop.app._session import Edit, html, refusal
from diffpop.app._writing import Mistake, document_of, placed
from diffpop.scenario import ScenarioError


@dataclasses.dataclass
class Editor:
    """A draft, and which of its variants, tabs and results are in view.

    Attributes:
        previous: The draft before a scenario was opened or an alternative removed.
        notice: Why a scenario could not be opened.
        notes: How the tables that were uploaded with it were read.
        cautions: The warnings from reading them.
        cancelled: The request that was stopped. It is not run again until asked for.
    """

    draft: Draft | None = None
    previous: Draft | None = None
    variant: int = 0
    tab: str = "population"
    view: str = "risk"
    measure: str = "extinction"
    notice: str = ""
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    cancelled: Request | None = None

    def open(self, draft: Draft, notes: tuple[str, ...] = (), cautions: Sequence[str] = ()) -> None:
        self.draft, self.previous, self.variant, self.notice = draft, self.draft, 0, ""
        self.tab, self.view, self.notes = "population", "risk", notes
        self.cautions, self.cancelled = tuple(cautions), None

    def apply(self, edit: Edit) -> None:
        """Act on an edit. One that does not fit the draft raises `LookupError`."""
        action, value, draft = edit.get("action"), edit.get("value", ""), self.draft
        self.notice = refusal(edit)
        if draft is None:
            return
        variant = range(len(draft.variants))[int(edit.get("variant", self.variant))]
        if choices := {"tab": TABS, "view": VIEWS, "measure": MEASURES}.get(action or ""):
            setattr(self, str(action), {name: name for name in choices}[value])
        elif action == "variant":
            self.variant = range(len(draft.variants))[int(value)]
        elif action in ("cancel", "run"):
            self.cancelled = self._asked() if action == "cancel" else None
        elif action == "go":
            self.variant, self.tab = variant, value or self.tab
        elif action == "add":
            self.variant = draft.add_alternative(variant)
        elif action == "remove" and variant:
            self.previous, self.variant = copy.deepcopy(draft), 0
            del draft.variants[variant]
        elif action == "undo" and self.previous:
            self.open(self.previous)
        elif action == "harvest":
            draft.add_harvest(variant)
        elif action == "earlier":
            draft.move_earlier(variant, _key(edit).part)
        elif action == "reset":
            draft.reset(variant, _key(edit))
        elif action is None:
            draft.edit(variant, _key(edit), edit)

    def request(self) -> Request | None:
        """What to work out, unless a field has a mistake or the work was cancelled."""
        asked = self._asked()
        return None if asked and self.cancelled and self.cancelled.serves(asked) else asked

    def _asked(self) -> Request | None:
        if self.draft is None:
            return None
        document, mistakes = document_of(self.draft)
        if mistakes:
            return None
        if self.view != "causes":
            return Request(document, self.view)
        return Request(document, self.view, self.variant, self._measure(document))

    def places(self, request: Request | None, last: Outcome) -> dict[str, str]:
        """The form, and the bar that says how the results stand to it."""
        places = {"opening": html("opening.html", editor=self)}
        if (draft := self.draft) is None:
            return places
        document, mistakes = document_of(draft)
        done = request is not None and last.request == request
        if done and isinstance(last.error, ScenarioError):
            mistakes = [placed(draft, document, last.error)]
        elif done and last.error:
            mistakes = [Mistake(str(last.error))]
        layout = Layout(draft, self.variant, mistakes)
        first = min(mistakes, key=lambda mistake: mistake.is_blank, default=None)
        context: dict[str, Any] = {
            "editor": self,
            "draft": draft,
            "names": [draft.name(index) or "No name" for index in range(len(draft.variants))],
        }
        return places | {
            "editor": html(
                "form.html", layout=layout, events=order_of_events(draft, self.variant), **context
            ),
            "standing": html(
                "standing.html",
                state="stopped" if mistakes or not request else "current" if done else "working",
                mistake=first,
                savable=first is None or (first.key, first.cell) == (Key(RUN, "replicates"), None),
                where=_where(draft, first) if first else None,
                views=VIEWS,
                measures=self._measures(document),
                measure=self._measure(document),
                **context,
            ),
        }

    def _measures(self, document: dict[str, Any]) -> dict[str, str]:
        return {
            k: v
            for k, v in MEASURES.items()
            if k != "pseudo" or "pseudo_extinction" in document["risk"]
        }

    def _measure(self, document: dict[str, Any]) -> str:
        return self.measure if self.measure in self._measures(document) else "extinction"


def _key(edit: Edit) -> Key:
    name, kind, field = edit["field"].split("/")
    return Key(Part(name, kind), field)


def _where(draft: Draft, mistake: Mistake) -> tuple[str, str] | None:
    """The tab that has a mistake, and the way to it in words."""
    if mistake.key is None:
        return None
    tab, label = tab_of(draft, mistake.key), draft.field(mistake.key).label
    steps = [draft.name(mistake.variant)] * bool(mistake.variant)
    return tab, " › ".join([*steps, TABS[tab], label or home_of(mistake.key.part)[1]])
