"""Trains with Hugging Face's Trainer and with Lightning. Run by torchrun, each rank is a peer.

How the weight is set comes from the manual. Each site saves its weights and every step's batches.
"""

import os
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path

import lightning
import peft
import torch
import torch.distributed as dist
import torch.nn.functional as F
import transformers as tf
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torch_lcc as lcc
from tests.helpers import ROOT, blocks

TOKENS, ROWS, LIGHTNING, CALLBACK = blocks(ROOT / "docs/peers.md", "py")
STEPS, RATE = 6, 0.1
LOCAL = {"every": 2, "outer": partial(torch.optim.SGD, lr=0.7, momentum=0.9), "correct_drift": True}
CASES = {
    "lora": {"reentrant": True, "clip": 0.05, "resume": True},
    "llama": {"reentrant": False, "clip": 0.5},
    "classifier": {"scaler": True},
    "local steps": {"resume": True},
    "lightning": {"reentrant": True, "clip": 0.1, "resume": True},
    "lightning half": {"reentrant": False, "clip": 0.1, "scaler": True},
}


class Classifier(nn.Module):
    def __init__(self, reentrant=None):
        super().__init__()
        self.layers, self.reentrant = nn.ModuleList(nn.Linear(4, 4) for _ in range(3)), reentrant

    def forward(self, x, labels=None):
        x = self.layers[0](x)
        for layer in self.layers[1:]:
            plain = self.reentrant is None or not self.training
            x = (
                layer(x.tanh())
                if plain
                else checkpoint(layer, x.tanh(), use_reentrant=self.reentrant)
            )
        return x


class Logits(Classifier):
    def forward(self, x, labels=None):
        return {"logits": super().forward(x)}


def model_for(case):
    torch.manual_seed(0)
    if case.startswith("lightning"):
        return Classifier(CASES[case]["reentrant"])
    if case in ("classifier", "local steps"):
        return Logits()
    sizes = {"vocab_size": 50, "num_hidden_layers": 2, "num_attention_heads": 2}
    config = tf.LlamaConfig(hidden_size=16, intermediate_size=32, tie_word_embeddings=True, **sizes)
    net, lora = (
        tf.LlamaForCausalLM(config),
        peft.LoraConfig(task_type="CAUSAL_LM", r=2, init_lora_weights=False),
    )
    return peft.get_peft_model(net, lora) if case == "lora" else net


def rows_for(case, count):
    if case in ("lora", "llama"):
        return [
            {"input_ids": x, "labels": x.where(x > 20, -100)} for x in torch.randint(50, (count, 8))
        ]
    return [{"x": x, "labels": x.argmax()} for x in torch.randn(count, 4)]


def with_trainer(case, net, rows, folder, seen, handle=None, steps=STEPS, resume=False):
    """Without a `handle`, each of the `rows` is one step's whole batch."""
    options, names = CASES[case], {"F": F, "handle": handle or nn.Module()}
    exec(ROWS, names)
    arguments = tf.TrainingArguments(
        folder,
        max_steps=steps,
        per_device_train_batch_size=3 if handle else 1,
        gradient_accumulation_steps=2 if handle else 1,
        train_sampling_strategy="random" if handle else "sequential",
        optim="sgd",
        learning_rate=RATE,
        lr_scheduler_type="constant",
        max_grad_norm=options.get("clip", 0),
        gradient_checkpointing="reentrant" in options,
        gradient_checkpointing_kwargs={"use_reentrant": options.get("reentrant")},
        bf16="scaler" in options,
        eval_strategy="steps" if handle else "no",
        eval_steps=2,
        save_strategy="steps" if handle and "resume" in options else "no",
        save_steps=3,
        remove_unused_columns=False,
        use_cpu=True,
        disable_tqdm=True,
        report_to=[],
    )
    trainer = tf.Trainer(
        net,
        arguments,
        data_collator=None if handle else lambda batches: dict(batches[0]),
        train_dataset=rows,
        eval_dataset=rows[:2],
        compute_loss_func=names["loss"] if case in ("classifier", "local steps") else None,
    )
    if "scaler" in options and handle:  # Without a GPU, accelerate makes none itself.
        trainer.accelerator.scaler = torch.amp.GradScaler("cpu", 4.0 ** len(rows))
    if case == "local steps":
        names["handle"], saving = (
            nn.Module(),
            {"transformers": tf, "torch": torch, "handle": handle},
        )
        exec(CALLBACK, saving)
        trainer.add_callback(saving["PeerState"])
    step = trainer.training_step

    def watched(model, inputs, *rest):
        seen[trainer.state.global_step].append(dict(inputs))
        return step(model, inputs, *rest)

    trainer.training_step = watched
    trainer.train(resume_from_checkpoint=resume)
    assert trainer.model_wrapped is net


def with_lightning(case, net, rows, folder, seen, handle=None, steps=STEPS, resume=False):
    options, names = CASES[case], {"F": F, "lightning": lightning, "handle": handle or nn.Module()}
    exec(LIGHTNING, names)

    class Module(names["Classifier"]):
        def on_train_batch_start(self, batch, _):
            seen[self.global_step].append({"x": batch[0], "labels": batch[1]})

        def validation_step(self, batch):
            self.net(batch[0])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), RATE, momentum=0.5)

    module, pairs = Module(), [(row["x"], row["labels"]) for row in rows]
    module.net, module.scaler = net, "the inputs' scaler, and not the loss's"
    loader = DataLoader(pairs, 2, drop_last=True) if handle else DataLoader(pairs, None)
    scaler = torch.amp.GradScaler("cpu", 2.0 ** min(10, len(rows) // 2))
    trainer = lightning.Trainer(
        max_steps=steps,
        accumulate_grad_batches=2 if handle else 1,
        gradient_clip_val=options["clip"],
        plugins=[MixedPrecision("16-mixed", "cpu", scaler)] if "scaler" in options else None,
        accelerator="cpu",
        val_check_interval=2,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    path = Path(folder, "last.ckpt")
    trainer.fit(module, loader, loader, ckpt_path=path if resume else None)
    trainer.save_checkpoint(path)


def train(case, *args, **options):
    (with_lightning if case.startswith("lightning") else with_trainer)(case, *args, **options)


def main(folder):
    opened = []
    dist.init_process_group = lambda *args, **options: opened.append(args)
    assert os.environ["WORLD_SIZE"] == "2"
    for case, options in CASES.items():
        seen = defaultdict(list)
        for steps, resume in (
            [(3, False), (STEPS, True)] if "resume" in options else [(STEPS, False)]
        ):
            with lcc.Peer.local() as peer:
                own, net = folder / f"{case} {peer.index}", model_for(case)
                torch.manual_seed(peer.index + 1)
                names = {"peer": peer, "net": net}
                if case in ("lora", "llama"):
                    exec(TOKENS, names)
                else:
                    names["handle"] = peer.synchronize(
                        net, **LOCAL if case == "local steps" else {}
                    )
                rows = rows_for(case, [7, 11][peer.index])
                train(case, net, rows, own, seen, names["handle"], steps, resume)
        torch.save([net.state_dict(), dict(seen)], f"{own}.pt")
    assert not opened
    assert not dist.is_initialized()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
