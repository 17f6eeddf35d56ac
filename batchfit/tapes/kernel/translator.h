// Translates a tape into machine code, which does what interpreter.h does.
//
// The registers are a write-back cache of the tape's addresses. The whole future is known, so the
// value that gives way is the one whose next use is furthest off (Belady's rule).
#pragma once

#include <algorithm>
#include <utility>
#include <climits>

#include "assembler.h"

namespace batchfit {

class Translator {
 public:
  // `narrowing`: kEntry rounds to float32.
  Translator(Range<Instruction> tape, Assembler assembler, bool narrowing)
      : tape_(tape), out_(assembler), narrowing_(narrowing), registers_(assembler.Spare()) {
    int32_t last = 0;
    for (const Instruction* op = tape.begin; op < tape.end; ++op)
      last = std::max({last, op->to, op->from[0], op->from[1], op->from[2]});
    holder_.assign(last + 1, -1);
    FindUses();
  }

  // Writes one function, from `op` up to the next call of the C library or the end, and returns that.
  const Instruction* Stretch(const Instruction* op) {
    out_.Enter();
    for (; op < tape_.end && op->opcode < kFloor; ++op) Translate(*op, uses_[op - tape_.begin]);
    for (size_t reg = 0; reg < registers_.size(); ++reg) Vacate(reg);
    out_.Leave();
    return op;
  }

 private:
  // When a value is next read, beside the numbers of instructions.
  static constexpr int kAfterwards = INT_MAX - 2, kNever = INT_MAX - 1, kEmpty = INT_MAX;

  struct Value {
    int32_t address = kNoAddress;
    int next = kEmpty;
  };
  struct Register : Value {
    bool dirty = false;
  };
  struct Uses {
    Value to, from[3];
  };

  void FindUses() {
    std::vector<int> next(holder_.size());
    for (size_t address = 0; address < next.size(); ++address)
      next[address] = address % kAreas == kScratch ? kNever : kAfterwards;
    uses_.resize(tape_.end - tape_.begin);
    for (int index = int(uses_.size()) - 1; index >= 0; --index) {
      const Instruction& op = tape_.begin[index];
      uses_[index].to = {op.to, std::exchange(next[op.to], kNever)};
      for (int k = 0; k < 3; ++k)
        if (op.from[k] != kNoAddress) uses_[index].from[k] = {op.from[k], next[op.from[k]]};
      for (int32_t address : op.from)
        if (address != kNoAddress) next[address] = index;
    }
  }

  void Vacate(int reg) {
    Register& held = registers_[reg];
    if (held.dirty && held.next != kNever) out_.Store(held.address, reg);
    if (held.address != kNoAddress) holder_[held.address] = -1;
    held = {};
  }

  int LeastNeeded() const {
    int best = -1;
    for (int reg = 0; reg < int(registers_.size()); ++reg)
      if (!(locked_ >> reg & 1) && (best < 0 || registers_[reg].next > registers_[best].next)) best = reg;
    return best;
  }

  int Take() {
    const int reg = LeastNeeded();
    Vacate(reg);
    return reg;
  }

  void Hold(int reg, Value value, bool dirty) {
    registers_[reg] = {value, dirty};
    holder_[value.address] = reg;
  }

  int InRegister(Value value) {
    int reg = holder_[value.address];
    if (reg < 0) out_.Move(reg = Take(), {-1, value.address});
    Hold(reg, value, registers_[reg].dirty);
    locked_ |= 1u << reg;
    return reg;
  }

  // Leaves the value in memory unless it is needed again sooner than one that has a register.
  Operand Anywhere(Value value) {
    const bool stays = value.next >= std::min(kAfterwards, registers_[LeastNeeded()].next);
    return holder_[value.address] < 0 && stays ? Operand{-1, value.address} : Operand{InRegister(value)};
  }

  // Frees the operands' registers whose values the tape does not read again.
  void Release() {
    for (; locked_; locked_ &= locked_ - 1)
      if (const int reg = __builtin_ctz(locked_); registers_[reg].next >= kAfterwards) Vacate(reg);
  }

  // For an operation that reads all its operands before it writes.
  int Result() {
    Release();
    return Take();
  }

  void Translate(const Instruction& op, Uses uses) {
    auto& [a, b, c] = uses.from;
    const bool commutes = op.opcode == kAdd || op.opcode == kMul || op.opcode == kMulAdd;
    if (commutes && holder_[a.address] < 0 && (holder_[b.address] >= 0 || b.next < a.next)) std::swap(a, b);
    if (op.opcode == kEntry) {
      narrowing_ ? out_.StoreSingles(op.to, Anywhere(a)) : out_.Store(op.to, InRegister(a));
      return Release();
    }
    const int to = op.opcode == kMulAdd ? MulAdd(a, b, c)
                   : c.address != kNoAddress ? Conditional(op.opcode, a, b, c)
                   : b.address != kNoAddress ? Binary(op.opcode, a, b)
                                             : Unary(op.opcode, a);
    Hold(to, uses.to, true);
    if (uses.to.next >= kAfterwards) Vacate(to);
  }

  int Unary(int opcode, Value a) {
    const Operand x = Anywhere(a);
    const int to = Result(), spare = out_.Spare();
    if (opcode == kCopy) out_.Move(to, x);
    if (opcode == kSqrt) out_.Apply(Assembler::kRoot, to, 0, x);
    if (opcode == kAbs) {
      out_.Zero(spare);
      out_.Apply(Assembler::kDifference, spare, spare, x);
      out_.Apply(Assembler::kGreatest, to, spare, x);
    }
    return to;
  }

  int Binary(int opcode, Value a, Value b) {
    const bool extreme = opcode == kMax || opcode == kMin;
    const int x = InRegister(a);
    const Operand y = extreme ? Operand{InRegister(b)} : Anywhere(b);
    const int to = Result();
    if (extreme) {  // the processor keeps only a NaN that comes second, so both orders are taken
      const auto operation = opcode == kMax ? Assembler::kGreatest : Assembler::kLeast;
      out_.Apply(operation, out_.Spare(), x, y);
      out_.Apply(operation, to, y.reg, {x});
      out_.Apply(Assembler::kOr, to, to, {out_.Spare()});
    }
    if (opcode == kAdd) out_.Apply(Assembler::kSum, to, x, y);
    if (opcode == kSub) out_.Apply(Assembler::kDifference, to, x, y);
    if (opcode == kMul) out_.Apply(Assembler::kProduct, to, x, y);
    if (opcode == kDiv) out_.Apply(Assembler::kQuotient, to, x, y);
    return to;
  }

  int MulAdd(Value a, Value b, Value c) {
    const int x = InRegister(a);
    const Operand y = Anywhere(b), sum = Anywhere(c);
    const bool in_place = sum.reg >= 0 && c.next >= kAfterwards;
    const int to = in_place ? sum.reg : Take();
    in_place ? Vacate(to) : out_.Move(to, sum);
    out_.AddProduct(to, x, y);
    Release();
    return to;
  }

  int Conditional(int opcode, Value a, Value b, Value c) {
    const int x = InRegister(a), y = InRegister(b);
    const Operand z = Anywhere(c);
    const int to = Result();
    if (opcode == kSelect) {
      out_.Zero(out_.Spare());
      out_.Compare(Assembler::kDiffers, out_.Spare(), {x});
      out_.Blend(to, y, z);
    } else {
      const auto inequality = opcode == kLess ? Assembler::kIsLess : Assembler::kIsLessEqual;
      out_.Compare(opcode == kEqual ? Assembler::kIsEqual : inequality, x, {y});
      out_.Masked(to, z);
    }
    return to;
  }

  const Range<Instruction> tape_;
  Assembler out_;
  const bool narrowing_;
  std::vector<Register> registers_;
  std::vector<int> holder_;  // by address: the register that has its value, or -1
  std::vector<Uses> uses_;   // by instruction
  uint32_t locked_ = 0;      // the registers of the present instruction's operands
};

}  // namespace batchfit
