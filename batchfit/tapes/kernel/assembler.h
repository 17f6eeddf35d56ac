// Encodes the few x86-64 vector instructions that tapes need, for AVX2 (VEX) or AVX-512 (EVEX).
#pragma once

#include <vector>

#include "job.h"

namespace batchfit {

// A vector register, or else an address of the tape.
struct Operand {
  int reg;
  int32_t address = kNoAddress;
};

class Assembler {
 public:
  // Opcodes that differ only in their prefix between float64 and float32.
  enum Plain { kRoot = 0x51, kOr = 0x56, kSum = 0x58, kProduct = 0x59, kDifference = 0x5C, kLeast = 0x5D,
               kQuotient = 0x5E, kGreatest = 0x5F };
  enum Predicate { kIsEqual = 0, kIsLess = 1, kIsLessEqual = 2, kDiffers = 4 };

  Assembler(std::vector<uint8_t>& code, bool avx512, bool doubles)
      : code_(code), avx512_(avx512), doubles_(doubles) {}

  // The registers below this one are the caller's. This one holds what lasts for one operation.
  int Spare() const { return avx512_ ? 31 : 15; }

  void Move(int to, Operand from) { Emit(Usual(0x10), to, 0, from); }
  void Store(int32_t address, int from) { Emit(Usual(0x11), from, 0, {-1, address}); }
  void Zero(int to) { Emit(Usual(0x57), to, to, {to}); }
  void Apply(Plain operation, int to, int a, Operand b) { Emit(Usual(operation), to, a, b); }
  void AddProduct(int to, int a, Operand b) { Emit({0xB8, 2, true, doubles_}, to, a, b); }

  // Rounds to float32, and stores the half of a vector that this makes.
  void StoreSingles(int32_t address, Operand from) {
    Emit(Usual(0x5A), Spare(), 0, from);
    Form store = {0x11, 1, false, false};
    store.half = true;
    Emit(store, Spare(), 0, {-1, address});
  }

  // Sets the mask that Masked and Blend read.
  void Compare(Predicate predicate, int a, Operand b) {
    Emit(Usual(0xC2), avx512_ ? kMask : Spare(), a, b);
    code_.push_back(predicate);
  }

  void Masked(int to, Operand from) {
    if (!avx512_) return Emit(Usual(0x54), to, Spare(), from);
    Form move = Usual(0x10);
    move.masking = kZeroing | kMask;
    Emit(move, to, 0, from);
  }

  void Blend(int to, int no, Operand yes) {
    if (avx512_) return Emit({0x65, 2, true, doubles_, kMask}, to, no, yes);
    Emit({doubles_ ? 0x4B : 0x4A, 3, true, false}, to, no, yes);
    code_.push_back(Spare() << 4);
  }

  void Enter() { Append({0xF3, 0x0F, 0x1E, 0xFA}); }  // endbr64
  void Leave() { Append({0xC5, 0xF8, 0x77, 0xC3}); }  // vzeroupper; ret

 private:
  static constexpr int kMask = 1, kZeroing = 0x80;
  static constexpr int kBases[kAreas] = {7, 6, 2, 1, 8};  // the arguments: rdi, rsi, rdx, rcx, r8

  struct Form {
    int opcode, map;
    bool prefixed, wide;  // with 0x66, and with the W bit
    int masking = 0;
    bool half = false;  // of the vector's length
  };

  Form Usual(int opcode) const { return {opcode, 1, doubles_, doubles_ && avx512_}; }

  void Append(std::initializer_list<int> bytes) {
    for (int byte : bytes) code_.push_back(uint8_t(byte));
  }

  void Emit(Form form, int reg, int second, Operand last) {
    const int rm = last.reg < 0 ? kBases[last.address % kAreas] : last.reg;
    const int extensions = (~reg & 8) << 4 | (~rm & 16) << 2 | (~rm & 8) << 2;
    const int middle = form.wide << 7 | (~second & 15) << 3 | form.prefixed;
    if (avx512_) {
      const int length = form.half ? 1 : 2;
      Append({0x62, extensions | (~reg & 16) | form.map, middle | 4, length << 5 | (~second & 16) >> 1 | form.masking});
    } else {
      Append({0xC4, extensions | form.map, middle | !form.half << 2});
    }
    const int operands = (reg & 7) << 3 | (rm & 7);
    if (last.reg >= 0) return Append({form.opcode, 0xC0 | operands});
    // EVEX counts a one-byte offset in units of the operand's size.
    const int offset = last.address / kAreas * (avx512_ ? 64 : 32), unit = avx512_ ? 64 >> form.half : 1;
    if (offset / unit < 128) return Append({form.opcode, 0x40 | operands, offset / unit});
    Append({form.opcode, 0x80 | operands, offset, offset >> 8, offset >> 16, offset >> 24});
  }

  std::vector<uint8_t>& code_;
  const bool avx512_, doubles_;
};

}  // namespace batchfit
