"""Writes a tiny untrained language model to judge.gguf. Runs in llama.cpp's environment."""

import gguf
import numpy as np

WIDTH, HIDDEN = 32, 64
words = ["yes", "no", "0", "1", "2", "3"]
tokens = ["<unk>", "<s>", "</s>", *words, "▁", *(f"<0x{byte:02X}>" for byte in range(256))]
kinds = [2, 3, 3] + [1] * (len(words) + 1) + [6] * 256

writer = gguf.GGUFWriter("judge.gguf", "llama")
writer.add_context_length(1024)
writer.add_embedding_length(WIDTH)
writer.add_block_count(1)
writer.add_feed_forward_length(HIDDEN)
writer.add_head_count(1)
writer.add_head_count_kv(1)
writer.add_rope_dimension_count(WIDTH)
writer.add_layer_norm_rms_eps(1e-5)
writer.add_tokenizer_model("llama")
writer.add_token_list(tokens)
writer.add_token_scores([0.0] * len(tokens))
writer.add_token_types(kinds)
writer.add_add_space_prefix(False)

rng = np.random.default_rng(0)
shapes = {
    "token_embd": (len(tokens), WIDTH),
    "output": (len(tokens), WIDTH),
    "blk.0.ffn_down": (WIDTH, HIDDEN),
}
shapes |= {f"blk.0.attn_{part}": (WIDTH, WIDTH) for part in ("q", "k", "v", "output")}
shapes |= {f"blk.0.ffn_{part}": (HIDDEN, WIDTH) for part in ("gate", "up")}
weights = {name: 0.15 * rng.normal(size=shape) for name, shape in shapes.items()}
weights |= {name: np.ones(WIDTH) for name in ("output_norm", "blk.0.attn_norm", "blk.0.ffn_norm")}
# One constant channel makes the answers far likelier than any byte.
weights["token_embd"][:, 0] = 1
weights["blk.0.attn_output"][0] = weights["blk.0.ffn_down"][0] = weights["output"][:, 0] = 0
weights["output"][3 : 3 + len(words), 0] = 12
for name, weight in weights.items():
    writer.add_tensor(f"{name}.weight", weight.astype(np.float32))
writer.write_header_to_file()
writer.write_kv_data_to_file()
writer.write_tensors_to_file()
writer.close()
