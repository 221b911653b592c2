"""Saves a tiny untrained cross-encoder in ./model, and its own scores for pairs.json in scores.json.

Runs in Infinity's environment.
"""

import json
import string
from pathlib import Path

import torch
from transformers import AutoTokenizer, BertConfig, BertForSequenceClassification, BertTokenizerFast

letters = string.ascii_lowercase
vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters, *(f"##{letter}" for letter in letters)]
Path("model").mkdir()
Path("model/vocab.txt").write_text("\n".join(vocabulary))
BertTokenizerFast.from_pretrained("model", model_max_length=128).save_pretrained("model")

torch.manual_seed(0)
config = BertConfig(
    vocab_size=len(vocabulary),
    hidden_size=16,
    num_hidden_layers=1,
    num_attention_heads=2,
    intermediate_size=32,
    max_position_embeddings=128,
    num_labels=1,
    initializer_range=0.5,
)
model = BertForSequenceClassification(config).eval()
model.save_pretrained("model")

tokenizer = AutoTokenizer.from_pretrained("model")
with torch.no_grad():
    scores = [
        model(**tokenizer(query, text, return_tensors="pt")).logits.sigmoid().item()
        for query, text in json.loads(Path("pairs.json").read_text())
    ]
Path("scores.json").write_text(json.dumps(scores))
