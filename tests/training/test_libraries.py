"""Hugging Face's transformers and peft, Opacus and Lightning, each beside the plain model."""

import copy

import lightning
import opacus
import peft
import pytest
import torch
import torch.nn.functional as F
import transformers as tf
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.flop_counter import FlopCounterMode

import torch_lcc as lcc
from tests.helpers import error, same_weights

pytestmark = pytest.mark.filterwarnings("ignore", "error::torch_lcc.PrecisionWarning")
apis = pytest.mark.parametrize("api", [lcc.offload, lcc.LCCDataParallel])
SIZES = {"vocab_size": 50, "num_hidden_layers": 1, "num_attention_heads": 2}


def llama():
    config = tf.LlamaConfig(hidden_size=16, intermediate_size=32, tie_word_embeddings=True, **SIZES)
    return tf.LlamaForCausalLM(config)


def gpt2():
    return tf.GPT2LMHeadModel(tf.GPT2Config(n_embd=64, bos_token_id=1, eos_token_id=2, **SIZES))


def falcon():
    return tf.FalconForCausalLM(tf.FalconConfig(hidden_size=64, **SIZES))


def lora():
    config = peft.LoraConfig(task_type="CAUSAL_LM", r=2, init_lora_weights=False)
    return peft.get_peft_model(llama(), config)


def convnext():
    config = tf.ConvNextConfig(
        num_stages=1, hidden_sizes=[8], depths=[1], layer_scale_init_value=1.0
    )
    return tf.ConvNextForImageClassification(config)


class Custom(nn.Linear):
    def __init__(self):
        super().__init__(8, 2)

    def forward(self, pixel_values, labels=None):
        logits = super().forward(pixel_values.mean((1, 2)))
        return {"loss": F.cross_entropy(logits, labels), "logits": logits}


def coded(api, net, cluster):
    """What to call, and what reports."""
    made = api(net, cluster)
    return net if api is lcc.offload else made, made


def vector(model):
    return parameters_to_vector(model.parameters()).detach()


@apis
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (llama, {"gradient_checkpointing": True}),
        (llama, {"label_smoothing_factor": 0.1}),
        (
            lora,
            {
                "gradient_checkpointing": True,
                "gradient_checkpointing_kwargs": {"use_reentrant": True},
            },
        ),
        (convnext, {}),
        (Custom, {}),
    ],
)
def test_trainer_trains_evaluates_saves_and_resumes_alike(small, tmp_path, api, make, options):
    plain = make()
    start, (model, handle) = vector(plain), coded(api, copy.deepcopy(plain), small)
    rows = [{"input_ids": x, "labels": x.where(x > 20, -100)} for x in torch.randint(50, (16, 8))]
    if make in (convnext, Custom):
        rows = [{"pixel_values": torch.randn(3, 8, 8), "labels": i % 2} for i in range(16)]
    rows, results = [{**row, "unused": "text"} for row in rows], []
    for name, own in (("plain", plain), ("coded", model)):
        arguments = tf.TrainingArguments(
            tmp_path / name,
            per_device_train_batch_size=4,
            gradient_accumulation_steps=2,
            max_steps=2,
            save_steps=1,
            optim="sgd",
            learning_rate=0.1,
            max_grad_norm=0,
            report_to=[],
            use_cpu=True,
            disable_tqdm=True,
            **options,
        )
        trainer = tf.Trainer(model=own, args=arguments, train_dataset=rows, eval_dataset=rows)
        trainer.train()
        trainer.train(str(tmp_path / name / "checkpoint-1"))
        trainer.compute_metrics = lambda found: {"rows": len(found.label_ids)}
        loss = trainer.evaluate()["eval_loss"]
        trainer.save_model(tmp_path / name / "saved")
        results.append((loss, sorted(p.name for p in (tmp_path / name / "saved").iterdir())))
    assert error(vector(model) - start, vector(plain) - start) < 2e-3
    assert results[1] == (pytest.approx(results[0][0], 1e-3), results[0][1])
    assert (handle.global_step, handle.last_step.rounds > 0) == (6, True)
    if make is llama:
        loaded = tf.AutoModelForCausalLM.from_pretrained(tmp_path / "coded/saved")
        assert same_weights(loaded, model)


@apis
@pytest.mark.parametrize("make", [gpt2, lora])
def test_generate(small, api, make):
    plain, prompt = make().eval(), torch.randint(3, 50, (2, 4))
    model, handle = coded(api, copy.deepcopy(plain), small)
    options = {"max_new_tokens": 3, "output_logits": True, "return_dict_in_generate": True}
    ours, true = (m.generate(input_ids=prompt, pad_token_id=0, **options) for m in (model, plain))
    assert error(torch.stack(ours.logits), torch.stack(true.logits)) < 1e-3
    assert handle.plan.coded_share > 0.9


def test_an_encoder_that_generate_calls_by_itself_is_coded(small):
    config = tf.T5Config(vocab_size=50, d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2)
    net = tf.T5ForConditionalGeneration(config).eval()
    handle = lcc.offload(net, small)
    net.generate(torch.randint(3, 50, (2, 4)), max_new_tokens=1, decoder_start_token_id=0)
    assert {name.split(".")[0] for name in handle.plan.coded_layers} == {
        "encoder",
        "decoder",
        "lm_head",
    }


@pytest.mark.parametrize("make", [gpt2, falcon])
def test_nine_tenths_of_a_language_model_run_coded(small, make):
    plain, ids, counts = make().eval(), torch.randint(50, (4, 12)), []
    plain.config._attn_implementation = "eager"
    net = copy.deepcopy(plain)
    handle = lcc.offload(net, small)
    for model in (plain, net):
        with FlopCounterMode(display=False) as counter:
            model(ids, labels=ids).loss.backward()
        counts.append(counter.get_total_flops())
    assert 0.9 < 1 - counts[1] / counts[0] < handle.plan.coded_share + 0.005 < 1
    assert (
        error(*(parameters_to_vector(p.grad for p in m.parameters()) for m in (net, plain))) < 1e-3
    )
    assert "lm_head" in handle.plan.coded_layers
    assert not any("wte" in name or "embed" in name for name in handle.plan.coded_layers)


def test_peft_may_come_after_offload(small):
    net, ids = llama(), torch.randint(50, (2, 6))
    handle = lcc.offload(net, small)
    config = peft.LoraConfig(r=2, init_lora_weights=False, modules_to_save=["down_proj"])
    model = peft.get_peft_model(net, config)
    ours = model(ids).logits
    assert (
        sum("lora_A" in name or "modules_to_save" in name for name in handle.plan.coded_layers) == 3
    )
    handle.remove()
    assert error(ours, model.merge_and_unload()(ids).logits) < 1e-3


def test_peft_is_told_not_to_adapt_the_wrapper(small):
    config = peft.LoraConfig(r=2, target_modules=["q_proj"])
    with pytest.raises(lcc.UnsupportedError, match=r"lcc\.offload"):
        peft.get_peft_model(lcc.LCCDataParallel(llama(), small), config)


class Scaled(nn.Module):
    """Opacus has no rule for it, and falls back on torch.func."""

    def __init__(self):
        super().__init__()
        self.w = nn.Parameter(torch.randn(5, 2))

    def forward(self, x):
        return F.linear(x, self.w.T)


@apis
@pytest.mark.parametrize("mode", ["hooks", "ghost", "ew"])
def test_opacus(small, api, mode):
    plain = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), Scaled())
    start, (model, handle) = vector(plain), coded(api, copy.deepcopy(plain), small)
    x, y = torch.randn(16, 4), torch.randint(2, (16,))

    def train(net):
        private, optimizer, *rest = opacus.PrivacyEngine().make_private(
            module=net,
            optimizer=torch.optim.SGD(net.parameters(), 0.1),
            criterion=nn.CrossEntropyLoss(),
            data_loader=DataLoader(TensorDataset(x, y), 16),
            noise_multiplier=0,
            max_grad_norm=0.5,
            grad_sample_mode=mode,
        )
        (rest[0] if mode == "ghost" else F.cross_entropy)(private(x), y).backward()
        optimizer.step()
        return vector(net) - start

    if mode == "ew":
        with pytest.raises(lcc.UnsupportedError, match="expanded weights"):
            train(model)
    else:
        assert error(train(model), train(plain)) < 1e-3
        assert handle.last_step.rounds >= 4


class Lit(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2))

    def training_step(self, batch, _):
        return F.mse_loss(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def test_a_whole_lightning_module(small, tmp_path):
    plain, loader = Lit(), DataLoader(TensorDataset(torch.randn(16, 4), torch.randn(16, 2)), 8)
    start, lit = vector(plain), copy.deepcopy(plain)
    handle = lcc.offload(lit, small)
    for module in (plain, lit):
        options = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(max_epochs=1, default_root_dir=tmp_path, **options)
        trainer.fit(module, loader)
    assert error(vector(lit) - start, vector(plain) - start) < 1e-3
    assert (handle.global_step, handle.last_step.rounds) == (2, 4)
    assert same_weights(Lit.load_from_checkpoint(trainer.checkpoint_callback.best_model_path), lit)
