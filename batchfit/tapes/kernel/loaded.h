// A program, read from the integers that program.py wrote, with machine code for its tapes.
#pragma once

#include <dlfcn.h>
#include <sys/mman.h>

#include <cstring>
#include <deque>
#include <string>

#include "translator.h"

namespace batchfit {

enum InstructionSet { kBaseline, kAvx2, kAvx512 };

// The form of a C library function that takes whole vectors, where glibc has one.
inline void* VectorForm(int opcode, bool avx512, bool floats) {
  static const char* const kUnaryNames[kPow - kFloor] = {
      "floor", "exp",  "expm1", "log",  "log1p", "sin",   "cos",   "tan",  "tanh", "sinh", "cosh",
      "asin",  "acos", "atan",  "erf",  "erfc",  "asinh", "acosh", "atanh", "cbrt", "exp2", "log2"};
  static const char* const kBinaryNames[kOpcodes - kPow] = {"pow", "atan2"};
  static void* const library = dlopen("libmvec.so.1", RTLD_NOW);
  const char* const name = opcode < kPow ? kUnaryNames[opcode - kFloor] : kBinaryNames[opcode - kPow];
  const std::string lanes = std::to_string(4 << (avx512 + floats));
  const std::string prefix = (avx512 ? "_ZGVeN" : "_ZGVdN") + lanes + (opcode < kPow ? "v_" : "vv_");
  return library && name ? dlsym(library, (prefix + name + (floats ? "f" : "")).c_str()) : nullptr;
}

class LoadedProgram {
 public:
  // If the system forbids new code, the tapes are interpreted.
  LoadedProgram(const int32_t* integers, size_t count, int instruction_set, Kind kind)
      : integers_(integers, integers + count), at_(integers_.data()) {
    Parse();
    if (instruction_set != kBaseline) Compile(instruction_set == kAvx512, kind);
  }
  LoadedProgram(const LoadedProgram&) = delete;
  ~LoadedProgram() {
    if (code_ != MAP_FAILED) munmap(code_, code_size_);
  }

  const Program& program() const { return program_; }
  size_t bytes() const { return code_size_ + integers_.size() * sizeof(int32_t); }

 private:
  template <class T>
  Range<T> Next() {
    const int32_t* begin = at_ + 1;
    at_ = begin + begin[-1];
    return {reinterpret_cast<const T*>(begin), reinterpret_cast<const T*>(at_)};
  }
  Tape NextTape() { return {Next<Instruction>(), {}}; }

  void Parse() {
    const int32_t* n = Next<int32_t>().begin;
    program_ = {n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8], n[9], n[10], n[11],
                Next<int32_t>(), Next<Transfer>(), NextTape(), NextTape(), nullptr};
    for (int s = 0; s < program_.sections; ++s) {
      n = Next<int32_t>().begin;
      sections_.push_back({n[0], n[1], n[2], n[3], n[4], n[5], Next<Transfer>(), NextTape(), NextTape(), NextTape()});
    }
    program_.section = sections_.data();
  }

  // In float32 are all of a walk's tapes, and a step's assembly.
  void Compile(bool avx512, Kind kind) {
    std::vector<uint8_t> code;
    std::vector<size_t> starts;
    std::vector<const Piece**> owners;
    auto add = [&](Tape& tape, bool single, bool is_assembly) {
      const bool floats = single && (is_assembly || kind == kWalk);
      Translator translator(tape.code, Assembler(code, avx512, !floats), single);
      std::vector<Piece>& pieces = pieces_.emplace_back();
      for (const Instruction* op = tape.code.begin; pieces.empty() || pieces.back().call;) {
        starts.push_back(code.size());
        op = translator.Stretch(op);
        pieces.push_back(op < tape.code.end ? Piece{nullptr, op, VectorForm(op->opcode, avx512, floats)} : Piece{});
        op += op < tape.code.end;
      }
      owners.push_back(&tape.pieces[single]);
    };
    for (int single = 0; single <= (kind == kStep || kind == kWalk); ++single) {
      add(program_.prologue, single, false), add(program_.assembly, single, true);
      for (Section& s : sections_) add(s.setup, single, false), add(s.body, single, false), add(s.assembly, single, true);
    }
    if (!Install(code)) return;
    const size_t* start = starts.data();
    for (size_t k = 0; k < owners.size(); ++k) {
      for (Piece& piece : pieces_[k])
        piece.run = reinterpret_cast<decltype(piece.run)>(static_cast<uint8_t*>(code_) + *start++);
      *owners[k] = pieces_[k].data();
    }
  }

  // The pages are never writable and executable at once.
  bool Install(const std::vector<uint8_t>& code) {
    code_size_ = code.size();
    code_ = mmap(nullptr, code_size_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (code_ == MAP_FAILED) return false;
    std::memcpy(code_, code.data(), code_size_);
    return mprotect(code_, code_size_, PROT_READ | PROT_EXEC) == 0;
  }

  const std::vector<int32_t> integers_;
  const int32_t* at_;
  Program program_;
  std::vector<Section> sections_;
  std::deque<std::vector<Piece>> pieces_;
  void* code_ = MAP_FAILED;
  size_t code_size_ = 0;
};

}  // namespace batchfit
