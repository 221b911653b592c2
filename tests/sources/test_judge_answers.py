"""A judge's reply gives the grade that the model meant, or fails its candidate."""

import math
import os
import random
import re

import pytest

from async_topk.sources import JudgeSource
from async_topk.sources._json import Unreadable

REPLIES = int(os.environ.get("JUDGE_REPLIES", 3000))
ZERO_TO_THREE = [0, 1, 2, 3]
RELEVANCE = {"relevant": 1, "irrelevant": 0}
NEGATED = {"relevant": 1, "not relevant": 0}


def read(content, grades=None, tokens=None, finish_reason="stop", prompt="{text}", **message):
    """The score, or None if the candidate fails. No server is needed, so thousands of replies are quick."""
    choice = {"message": {"content": content, **message}, "finish_reason": finish_reason}
    reply = {"choices": [choice | {"logprobs": tokens and {"content": tokens}}]}
    source = JudgeSource("http://judge.test", model="m", prompt=prompt, grades=grades)
    [score] = source._values(reply, ["a"], {})
    return None if isinstance(score, Unreadable) else score


def token(chances):
    """One position. The first spelling is the one that was written."""
    listed = [{"token": spelling, "logprob": math.log(chance)} for spelling, chance in chances.items()]
    return listed[0] | {"top_logprobs": listed}


@pytest.mark.parametrize(
    ("answer", "grade"),
    [
        ("Relevance: 1 (out of 3)", 1),
        ("1 (out of 3)", 1),
        ("1 out of 3", 1),
        ("**2**/3", 2),
        ("I would give it 0 on a scale from 0 to 3.", 0),
        ("On a scale of 0 to 3, 2.", 2),
        ("On a 0-3 scale, I'd rate this passage a 1.", 1),
        ("Relevance (0-3): 2", 2),
        ("Grade: 3\nReason: it explains step 1.", 3),
        ("**Score:**\n\n2", 2),
        ('{"grade": 0, "why": "it is about part 2"}', 0),
        ('```json\n{"why": "a score: 3 is too high", "relevance_score": "1"}\n```', 1),
        ('{"relevance": 2, "confidence": 3}', 2),
        ("Score: 1\nConfidence: 3", 1),
        ("M: 3\nT: 1\n##final score: 2", 2),
        ("Topic score: 3, detail score: 1, overall: 2", 2),
        ("1. It is on topic.\n2. It lacks detail.\n\nGrade: 1", 1),
        ("0 = unrelated\n3 = perfect\nThis passage is a 2.", 2),
        ("2\nA grade of 3 requires an exact answer.", 2),
        ("2 because it names 3 boots", 2),
        ("It names 2 boots, so 3", 3),
        ("It does not name any boots, so the grade is 0.", 0),
        ("It is not a 3. It is a 2.", 2),
        ("The relevance of the passage to the question is 2.", 2),
        ("<score>2</score>", 2),
        ("It has 1 fact.\n\\boxed{2}", 2),
        ("Rating: [[3]]", 3),
        ("Bewertung: 2", 2),
        ("Score (from 0 to 3): 2", 2),
        ("Not relevant: 0", 0),
        ("The passage is partially relevant (2/3).", 2),
        ("Although it isn't complete I give it a 2", 2),
        ("I would rate the relevance of this passage as 2", 2),
        ("\u8bc4\u5206\uff1a2", 2),
        ("2.0", 2),
        ("2<|im_end|>", 2),
        ("maybe 1?</think>3", 3),
        ("[THINK]1 or so. Grade: 1[/THINK]3", 3),
        ("<|channel|>analysis<|message|>Grade: 1<|end|><|start|>assistant<|channel|>final<|message|>3", 3),
        ("It only explains step 1.", None),
        ("The number of boots is 2.", None),
        ("The highest grade is 3.", None),
        ("The answer to the query is 2. The passage gives it, so it is perfect.", None),
        ("The answer to the query is 2. The passage gives it. Grade: 3", 3),
        ("It has the answer to the query: 3", 3),
        ("I cannot rate this. Error: 0", None),
        ("A useful reference: 2", 2),
        ("The passage says: 3", None),
        ("I cannot grade this from 0 to 3.", None),
        ("I would not give it a 3.", None),
        ('The passage says "Grade: 3".', None),
        ("2 or 3", None),
        ("Passage 3: 1", 1),
        ("Sorry, I can only answer with 0, 1, 2, or 3.", None),
        ("This is worth 1; a full answer would be 3.", None),
        ("1 is my grade. Another judge would rate it 2.", None),
        ("A perfect passage would be a 3.", None),
        ("Grade: 2, maybe 3", None),
        ("Grade: 1. On reflection, it is a 2.", None),
        ("Relevance: 3\nScore: 1", None),
        ("1. It is on topic.\n2. It lacks detail.", None),
        ("2/10", None),
        ("2.5", None),
        ("2,5", None),
        ("-1", None),
        ("7", None),
        ("3?", None),
    ],
)
def test_numbers(answer, grade):
    assert read(answer, ZERO_TO_THREE) == grade


@pytest.mark.parametrize(
    ("answer", "grades", "grade"),
    [
        ("Yes it does", None, 1),
        ("Yes, it was built in 1999.", None, 1),
        ("Yes. The answer is 42, as the passage says.", None, 1),
        ("Yes, no doubt", None, 1),
        ("No, 2 dogs are not boots", None, 0),
        ("Answer (yes or no): no", None, 0),
        ("It has no boots, so the answer is no.", None, 0),
        ('{"relevant": true, "pages": 3}', None, 1),
        ("85%", None, 85),
        (".5", None, 0.5),
        ("I cannot say yes or no.", None, None),
        ("Yes and no.", None, None),
        ("Maybe yes, maybe no", None, None),
        ("It is tempting to say yes, but no.", None, 0),
        ("I don't think the answer is yes.", None, None),
        ("It was written in 2019.", None, None),
        ("The passage seems highly relevant.", RELEVANCE, 1),
        ("The passage is not relevant.", RELEVANCE, None),
        ("It isn't very relevant", RELEVANCE, None),
        ("Non-relevant", RELEVANCE, None),
        ("It is relevant to boots though its title is irrelevant.", RELEVANCE, None),
        ("The passage is not relevant.", NEGATED, 0),
        ('"Not Relevant"', NEGATED, 0),
        ("A passage like this gets a B.", {"A": 2, "B": 1, "C": 0}, 1),
        ("\u662f\u3002", {"\u662f": 1, "\u5426": 0}, 1),
    ],
)
def test_words(answer, grades, grade):
    assert read(answer, grades) == grade


@pytest.mark.parametrize(
    ("answer", "grade"),
    [
        ("2", 2),
        ("2. The passage names the", 2),
        ("1\n\nThe passage names the", 1),
        ("Grade: 2\nReason: the passage", 2),
        ("Yes, the passage names the", 1),
        ("1. **Analyze the Request:**", None),
        ("1.  Read the question", None),
        ("Yes, but wait, let me check", None),
        ("Okay, the scale is 0 to 3. Score: 0 is", None),
        ("The passage is on topic, so 2", None),
        ("0.", None),
        ("Grade: 1", None),
    ],
)
def test_a_reply_that_was_cut_off_counts_only_if_it_begins_with_its_grade(answer, grade):
    assert read(answer, finish_reason="length") == grade


@pytest.mark.parametrize(
    ("positions", "options", "score"),
    [
        ([{"Re": 0.7, "Ir": 0.3}, {"levant": 1}], {"grades": RELEVANCE}, 0.7),
        ([{"Ir": 0.6, "Relevant": 0.2, "I": 0.2}, {"relevant": 1}], {"grades": RELEVANCE}, 0.25),
        ([{"Not": 0.9, "Re": 0.1}, {" relevant": 0.5, " really": 0.5}], {"grades": NEGATED}, 0.1),
        ([{"very": 1}, {" good": 0.75, " bad": 0.25}], {"grades": {"very good": 4, "very bad": 0}}, 3),
        ([{"0": 1}, {".": 1}, {"7": 0.5, "8": 0.5}], {}, 0.75),
        ([{"1": 0.6, "0": 0.4}], {"prompt": "Score {text} between 0 and 1."}, 0.96),
        ([{"1": 0.6, "0": 0.4}], {"prompt": "Is {text} good? Say 0 or 1."}, 0.6),
        ([{"1": 0.6, "0": 0.4}], {"prompt": "Grade {text} as 0, 1, 2 or 3."}, 0.6),
        ([{"1": 0.6, "0": 0.4}], {"grades": [0, 0.5, 1]}, 0.8),
        ([{"8": 0.5, "9": 0.5}, {"0": 1}], {"prompt": "Score {text} from 0 to 100."}, 85),
        ([{"-": 0.5, "1": 0.5}, {"1": 1}], {"grades": [-1, 0, 1]}, 0),
        ([{"2": 0.5, "1": 0.5}, {" of": 1}, {" 3": 0.5, " 2": 0.5}], {"grades": ZERO_TO_THREE}, 1.5),
        ([{"yes": 1, "no": 1}], {}, 1),
        ([{"7": 0.6, "3": 0.4}], {"grades": ZERO_TO_THREE}, None),
        ([{"I": 0.7, "No": 0.3}, {" cannot": 1}], {}, None),
    ],
)
def test_log_probabilities_count_at_each_of_the_grades_own_tokens(positions, options, score):
    answer = "".join(next(iter(chances)) for chances in positions)
    assert read(answer, tokens=list(map(token, positions)), **options) == pytest.approx(score)


@pytest.mark.parametrize(
    "tokens",
    [
        [{"token": "2", "logprob": None, "top_logprobs": [{"token": "1", "logprob": -1}]}],
        [{"token": "2", "logprob": math.nan}],
        [{"token": None}],
        ["2"],
        [token({"token_id:17": 0.5, "token_id:16": 0.5})],
        [token({"So": 1}), token({" 2": 0.5, " 0": 0.5}), token({"</think>": 1})],
    ],
)
def test_log_probabilities_that_are_unusable_leave_the_plain_grade(tokens):
    assert read("2", ZERO_TO_THREE, tokens) == 2


@pytest.mark.parametrize("filler", [" ", "\n", "* ", "1 ", "grade ", '"', "<think>", "2.", "yes or "])
def test_a_model_that_repeats_itself_does_not_hang_the_reader(filler):
    assert read(f"Hmm{filler * 2000} who knows") is None


# In these templates, @ is the grade that is meant, ~ is another grade, and ^ is the top of the scale.
SCALES = [ZERO_TO_THREE, list(range(1, 6)), list(range(11)), {"yes": 1, "no": 0}, RELEVANCE]
PLAIN = ["@", "@.", "**@**", '"@"', "\n@\n", "Grade: @", "Answer: @", '{"grade": "@"}', "The answer is @."]
TALK = {
    "numbers": [
        "@/^",
        "@ (out of ^)",
        "@ - it covers ~ points",
        "Score (0-^): @",
        "I would give it @ on a scale from 0 to ^.",
        "It is a @, not a ~.",
        "It is not a ~, it is a @.",
        "Rather than ~, I say @.",
        "I'd go @ here, as the count of boots is ~.",
        '{"grade": @, "why": "see part ~"}',
        '{"steps": ~, "score": @}',
    ],
    "words": ["@, rather than ~", "@ (not ~)", "It is @, not ~.", "Not ~: @", "It is hardly ~. It is @."],
}
BEFORE = {
    "numbers": [
        "",
        "It lists ~ boots. ",
        "The scale is 0 to ^.\n",
        "Step 1: read it.\n",
        "1. Read.\n2. Grade.\n",
    ],
    "words": ["", "I must choose @ or ~. ", "Is it ~? ", 'The passage says "this is ~". '],
}
AFTER = {
    "numbers": [
        "",
        "\nIt explains step ~.",
        "\nConfidence: ~",
        "\nThe maximum is ^.",
        "\nSee pages 1, 2 and ~.",
    ],
    "words": ["", "\nIt is not ~.", "\nSome would ask if it is ~.", '\nIt says "this is ~".'],
}
THOUGHTS = ["1. Analyze. Grade: ~", "~", "~, I think. Or @? Answer: ~.", "We must say @ or ~. So @"]


def shaped(rng, thought, answer):
    """The message as some server gives it, and the text before the answer in its list of tokens."""
    tagged = f"<think>{thought}</think>\n\n"
    parts = [
        {"type": "thinking", "thinking": [{"type": "text", "text": thought}]},
        {"type": "text", "text": answer},
    ]
    return rng.choice(
        [
            ({"content": answer}, ""),
            ({"content": tagged + answer}, tagged),
            ({"content": f"{thought}</think>{answer}"}, f"{thought}</think>"),
            ({"content": answer, "reasoning_content": thought}, tagged),
            ({"content": answer, "reasoning": thought}, thought + "\n"),
            ({"content": answer, "reasoning": thought}, ""),
            ({"content": parts}, f"[THINK]{thought}[/THINK]"),
        ]
    )


def tokenized(text, other):
    """Every token here is a decoy: taken for the grade's own, it would give another score."""
    return [
        token({piece: 0.55, f"{other} ": 0.45}) for piece in re.findall(r"<[^>]*>|\s*\w+|\s*\S|\s+", text)
    ]


@pytest.mark.parametrize("seed", range(4))
def test_a_reply_gives_the_grade_that_was_meant_or_fails_and_a_plain_one_never_fails(seed):
    rng, read_in_talk = random.Random(seed), []
    for _ in range(REPLIES // 4):
        scale = rng.choice(SCALES)
        kind = "words" if isinstance(scale, dict) else "numbers"
        values = scale if kind == "words" else {str(number): number for number in scale}
        meant, other = rng.sample(list(values), 2)
        is_plain = rng.random() < 0.4
        template = rng.choice(PLAIN)
        if not is_plain:
            template = rng.choice(BEFORE[kind]) + rng.choice(PLAIN + TALK[kind]) + rng.choice(AFTER[kind])
        marks = {ord("@"): meant, ord("~"): other, ord("^"): str(max(values.values()))}
        head, _, tail = (part.translate(marks) for part in template.rpartition("@"))
        message, listed_first = shaped(rng, rng.choice(THOUGHTS).translate(marks), head + meant + tail)
        tokens, expected = None, values[meant]
        if rng.random() < 0.6:
            own = [token({meant: 0.8, f"{other}\n": 0.2})]
            if len(meant) > 3:
                own = [token({meant[:2]: 0.8, other[:2]: 0.2}), token({meant[2:]: 1})]
            ending = rng.choice(["", "<|im_end|>"])
            tokens = tokenized(listed_first + head, other) + own + tokenized(tail + ending, other)
            expected = 0.8 * values[meant] + 0.2 * values[other]
        score = read(grades=scale, tokens=tokens, **message)
        if is_plain or score is not None:
            assert score == pytest.approx(expected), message
        if not is_plain:
            read_in_talk.append(score is not None)
    # Failing them all would pass the check above.
    assert sum(read_in_talk) / len(read_in_talk) > 0.7


@pytest.mark.parametrize("thought", ["1. **Analyze**", "1. Grade: 2", "Okay, so 2", "Hmm. Score: 3, or"])
@pytest.mark.parametrize("shape", ["moved", "tagged", "unmarked", "repeated", "parts"])
def test_a_reply_that_is_cut_off_while_it_reasons_has_no_grade(thought, shape):
    message = {
        "moved": {"content": None, "reasoning": thought},
        "tagged": {"content": f"<think>{thought}"},
        "unmarked": {"content": thought},
        "repeated": {"content": thought, "reasoning_content": thought},
        "parts": {"content": [{"type": "thinking", "thinking": thought}]},
    }[shape]
    assert read(grades=ZERO_TO_THREE, tokens=tokenized(thought, 2), finish_reason="length", **message) is None
