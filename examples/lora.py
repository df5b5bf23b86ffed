"""Three peers fine-tune a pretrained MiniLM with LoRA, to tell what a Python docstring is about.

    torchrun --nproc-per-node 3 examples/lora.py
    python examples/lora.py --pooled    # The same batches in one process, to compare.

It needs transformers and peft, and downloads the model from Hugging Face. The text is that of this
Python's standard library (Python Software Foundation licence), and each site has two of six topics.
"""

import argparse
import ast
import contextlib
import sysconfig
from pathlib import Path

import peft
import torch
import transformers

import torch_lcc as lcc

TOPICS = [
    "email/*.py mailbox.py",
    "asyncio/*.py threading.py",
    "_pydecimal.py statistics.py fractions.py random.py",
    "turtle.py tkinter/ttk.py",
    "logging/*.py unittest/*.py",
    "xml/*/*.py html/*.py",
]
SITES, BATCH = 3, 12

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="or a folder")
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--pooled", action="store_true")
args = parser.parse_args()


def docstrings(patterns: str) -> list[str]:
    library, found = Path(sysconfig.get_path("stdlib")), set()
    for path in (path for pattern in patterns.split() for path in library.glob(pattern)):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                found.add(" ".join((ast.get_docstring(node) or "").split()))
    return sorted(text for text in found if len(text) > 30)


rows = [(text, topic) for topic, files in enumerate(TOPICS) for text in docstrings(files)]
tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
texts, y = [text for text, _ in rows], torch.tensor([topic for _, topic in rows])
x = tokenizer(texts, padding=True, truncation=True, max_length=32, return_tensors="pt")
held_out = torch.arange(len(y)) % 5 == 0


def batch(site: int, step: int) -> torch.Tensor:
    own = (~held_out & (y // 2 == site)).nonzero()[:, 0]
    draws = torch.Generator().manual_seed(SITES * step + site)
    return own[torch.randperm(len(own), generator=draws)[:BATCH]]


with contextlib.nullcontext() if args.pooled else lcc.Peer.local() as peer:
    sites = range(SITES) if peer is None else [peer.index]
    torch.manual_seed(0)
    base = transformers.AutoModelForSequenceClassification.from_pretrained(
        args.model, num_labels=len(TOPICS)
    )
    lora = peft.LoraConfig(task_type="SEQ_CLS", r=8, target_modules=["query", "value"])
    net = peft.get_peft_model(base, lora).eval()  # Without dropout, so that the two runs compare.
    if peer is not None:
        peer.synchronize(net, weight=BATCH)

    optimizer = torch.optim.AdamW([p for p in net.parameters() if p.requires_grad], lr=3e-3)
    for step in range(args.steps):
        chosen = torch.cat([batch(site, step) for site in sites])
        optimizer.zero_grad()
        net(**{name: value[chosen] for name, value in x.items()}, labels=y[chosen]).loss.backward()
        optimizer.step()

    test = held_out & torch.isin(y // 2, torch.tensor(sites))
    with torch.no_grad():
        guesses = net(**{name: value[test] for name, value in x.items()}).logits.argmax(1)
    total = {"correct": int((guesses == y[test]).sum()), "rows": len(guesses)}
    total = total if peer is None else peer.all_reduce(total)

if 0 in sites:
    print(f"{total['correct']} of {total['rows']} right, {total['correct'] / total['rows']:.1%}")
